//! Packs a.
use super::load::{prefetch_across, words_across};
#[cfg(target_arch = "x86_64")]
use super::wide;
use crate::gemm::arithmetic::Arithmetic;
use crate::gemm::packed::{ROW_GROUP, Rows};
use crate::gemm::window::Window;
use crate::simd::{Simd, quad};

/// With `accumulate`, the sums of codes are added to those that `to` holds.
pub unsafe fn pack_rows<D: Arithmetic>(from: &Window, to: Rows, accumulate: bool) {
    D::Simd::vectorize(
        #[inline(always)]
        || {
            let from = &{ *from };
            if from.transposed {
                transpose_rows::<D>(from, to, accumulate)
            } else {
                copy_rows::<D>(from, to, accumulate)
            }
            let vectors = from.depth.div_ceil(D::CODES * D::LANES);
            for row in (0..from.rows).map(|row| to.skip(row)) {
                if D::CLIPS_A {
                    row.clip::<D>(vectors);
                } else if D::TAKES_PAIRS {
                    D::finish_row(row.words, row.stride, vectors);
                }
            }
        },
    )
}

#[inline(always)]
unsafe fn copy_rows<D: Arithmetic>(from: &Window, to: Rows, accumulate: bool) {
    let step = D::LANES * D::SOURCE_BYTES;
    let (vectors, tail) = (from.depth * D::VALUE_BYTES / step, from.depth * D::VALUE_BYTES % step);
    let ones = D::Simd::splat_i(D::ONES);
    for row in 0..from.rows {
        let (line, to) = (from.line(row), to.skip(row));
        let mut sums = D::zeros();
        for i in 0..vectors + usize::from(tail > 0) {
            let source = line.add(i * step);
            let words = if i < vectors {
                D::load_codes(source.cast())
            } else {
                from.load_tail::<D>(source, tail)
            };
            D::Simd::store_i(to.words.add(i * D::LANES), words);
            if D::INTEGER {
                sums = D::add(sums, D::dot(D::zeros(), words, ones));
            }
        }
        if D::INTEGER {
            to.record_sum::<D>(sums, accumulate);
        }
    }
}

/// Packs the whole squares of a transposed f32 window, and gives the rows and words that they cover.
#[inline(always)]
#[cfg_attr(not(target_arch = "x86_64"), allow(unused_variables))]
unsafe fn transpose_squares<D: Arithmetic>(from: &Window, to: Rows) -> (usize, usize) {
    #[cfg(target_arch = "x86_64")]
    if const { D::LANES == 16 && D::F32 } {
        let (rows, words) = (from.rows / 16 * 16, from.depth / 16 * 16);
        for word in (0..words).step_by(16) {
            for row in (0..rows).step_by(16) {
                (word..word + 16).for_each(|word| prefetch_across::<D>(from, row, word));
                let (source, target) = (from.line(word).add(4 * row), to.skip(row).words.add(word));
                wide::transpose_square(
                    (source, from.stride),
                    (target.cast(), 4 * to.stride),
                    0,
                    quad::LINE_BYTES,
                );
            }
        }
        return (rows, words);
    }
    (0, 0)
}

#[inline(always)]
unsafe fn transpose_rows<D: Arithmetic>(from: &Window, to: Rows, accumulate: bool) {
    #[inline(always)]
    unsafe fn group<D: Arithmetic, const EDGE: bool>(
        from: &Window,
        row: usize,
        word: usize,
        to: Rows,
    ) {
        let mut across = [[quad::splat(0); 4]; 4];
        for (i, quads) in across.iter_mut().enumerate() {
            prefetch_across::<D>(from, row, word + i);
            *quads = words_across::<D, EDGE>(from, row, word + i);
        }
        for part in 0..4 {
            let along = quad::transpose([
                across[0][part],
                across[1][part],
                across[2][part],
                across[3][part],
            ]);
            for (i, &words) in along.iter().enumerate() {
                quad::store(to.skip(row + 4 * part + i).words.add(word).cast(), words);
            }
        }
    }

    let vectors = from.depth.div_ceil(D::CODES * D::LANES);
    let (square_rows, square_words) = transpose_squares::<D>(from, to);
    for word in (0..vectors * D::LANES).step_by(4) {
        for row in (if word < square_words { square_rows } else { 0 }..from.rows).step_by(ROW_GROUP)
        {
            if row + ROW_GROUP <= from.rows && (word + 4) * D::CODES <= from.depth {
                group::<D, false>(from, row, word, to)
            } else {
                group::<D, true>(from, row, word, to)
            }
        }
    }
    if D::INTEGER {
        let ones = D::Simd::splat_i(D::ONES);
        for row in 0..from.rows {
            let (to, mut sums) = (to.skip(row), D::zeros());
            for i in 0..vectors {
                let words = D::Simd::load_i(to.words.add(i * D::LANES));
                sums = D::add(sums, D::dot(D::zeros(), words, ones));
            }
            to.record_sum::<D>(sums, accumulate);
        }
    }
}
