//! Packs b.
use super::load::{load, prefetch_across, words_across};
#[cfg(target_arch = "x86_64")]
use super::wide;
use crate::gemm::arithmetic::Arithmetic;
use crate::gemm::operand::Operand;
use crate::gemm::packed::{Panels, ROW_GROUP};
use crate::gemm::window::{Span, Window};
use crate::simd::Simd;
use crate::simd::quad::{self, LINE_BYTES, QUAD_BYTES, Quad};

/// Packs a part of b. Narrow values are widened a few lines at a time, which then stay in the cache.
pub unsafe fn pack_b<D: Arithmetic>(
    b: &Operand,
    matrix: usize,
    (columns, depth): (Span, Span),
    staging: *mut u8,
    to: Panels,
) {
    const STAGED_LINES: usize = 32;
    let (most_columns, most_depth) = match (b.is_staged::<D>(), b.transposed) {
        (false, _) => (columns.length, depth.length),
        (true, false) if D::F32 => (ROW_GROUP, depth.length),
        (true, false) => (D::TILE_COLUMNS.max(ROW_GROUP), depth.length),
        (true, true) => (columns.length, STAGED_LINES / D::VALUE_BYTES),
    };
    for across in columns.pieces(most_columns) {
        for along in depth.pieces(most_depth) {
            let start =
                to.at::<D>(across.start - columns.start, (along.start - depth.start) / D::CODES);
            pack_panels::<D>(
                &b.window::<D>(matrix, across, along, staging),
                Panels { start, ..to },
            );
        }
    }
}

pub unsafe fn pack_panels<D: Arithmetic>(from: &Window, to: Panels) {
    D::Simd::vectorize(
        #[inline(always)]
        || {
            let from = &{ *from };
            if from.transposed {
                interleave_panels::<D>(from, to)
            } else {
                transpose_panels::<D>(from, to)
            }
        },
    )
}

#[inline(always)]
unsafe fn store_biased<D: Arithmetic>(to: *mut u8, words: Quad) {
    quad::store(to, quad::sub8(words, quad::splat(-D::BIAS as u8)))
}

/// Packs one word of as many of `rows` as fill whole vectors of the source, and gives their number.
#[inline(always)]
#[cfg_attr(not(target_arch = "x86_64"), allow(unused_variables))]
unsafe fn interleave_lines<D: Arithmetic>(
    from: &Window,
    rows: usize,
    word: usize,
    to: Panels,
) -> usize {
    #[cfg(target_arch = "x86_64")]
    if const { D::LANES == 16 } {
        let step = LINE_BYTES / D::VALUE_BYTES;
        for row in (0..rows / step).map(|line| line * step) {
            prefetch_across::<D>(from, row, word);
            let (line, to) =
                (from.line(word * D::CODES).add(row * D::VALUE_BYTES), to.at::<D>(row, word));
            if D::INTEGER {
                wide::interleave_bytes((line, from.stride), to, D::BIAS);
            } else if D::F32 {
                D::Simd::store_i(to.cast(), D::Simd::load_i(line.cast()));
            } else {
                for half in 0..2 {
                    let first = line.add(half * LINE_BYTES / 2);
                    let second = D::Simd::shl(D::Simd::load_u16(first.add(from.stride).cast()), 16);
                    let words = D::Simd::or(D::Simd::load_u16(first.cast()), second);
                    D::Simd::store_i(to.add(half * LINE_BYTES).cast(), words);
                }
            }
        }
        return rows / step * step;
    }
    0
}

#[inline(always)]
unsafe fn interleave_panels<D: Arithmetic>(from: &Window, to: Panels) {
    for word in 0..from.depth.div_ceil(D::CODES) {
        let whole_rows = if (word + 1) * D::CODES <= from.depth { from.rows } else { 0 };
        let done = interleave_lines::<D>(from, whole_rows, word, to);
        for group in done / ROW_GROUP..from.rows.div_ceil(ROW_GROUP) {
            let row = group * ROW_GROUP;
            prefetch_across::<D>(from, row, word);
            let quads = if row + ROW_GROUP <= whole_rows {
                words_across::<D, false>(from, row, word)
            } else {
                words_across::<D, true>(from, row, word)
            };
            for (part, &words) in quads.iter().enumerate() {
                store_biased::<D>(to.at::<D>(row + 4 * part, word), words);
            }
        }
    }
}

#[inline(always)]
unsafe fn transpose_panels<D: Arithmetic>(from: &Window, to: Panels) {
    /// Moves 16 bytes of each of four rows.
    #[inline(always)]
    unsafe fn four_rows<D: Arithmetic, const EDGE: bool>(
        from: &Window,
        row: usize,
        offset: usize,
        to: *mut u8,
    ) {
        let mut halves = [[quad::splat(0); 4]; 2];
        for i in 0..4 {
            let source = load::<D, EDGE>(from, row + i, offset);
            [halves[0][i], halves[1][i]] =
                if D::WIDENS { quad::widen(source) } else { [source; 2] };
        }
        for (half, &along) in halves.iter().enumerate().take(4 / D::SOURCE_BYTES) {
            if EDGE && offset + half * QUAD_BYTES / 2 >= from.depth * D::VALUE_BYTES {
                break;
            }
            for (i, &words) in quad::transpose(along).iter().enumerate() {
                store_biased::<D>(to.add((4 * half + i) * D::TILE_COLUMNS * 4), words);
            }
        }
    }

    // Whole cache lines are read and written together, since far rows evict each other.
    let bytes = from.depth * D::VALUE_BYTES;
    let padded_rows = from.rows.next_multiple_of(D::LANES);
    for group in (0..padded_rows).step_by(ROW_GROUP) {
        for line in (0..bytes).step_by(LINE_BYTES) {
            #[cfg(target_arch = "x86_64")]
            if const { D::LANES == 16 }
                && group + ROW_GROUP <= from.rows
                && from.line(group + ROW_GROUP - 1).wrapping_add(line + LINE_BYTES) <= from.end
            {
                let source = (from.line(group).add(line), from.stride);
                if !from.cached {
                    for row in ROW_GROUP..2 * ROW_GROUP {
                        quad::prefetch_far(source.0.wrapping_add(row * from.stride));
                    }
                }
                let to = (to.at::<D>(group, line / D::SOURCE_BYTES), 4 * D::TILE_COLUMNS);
                if line + LINE_BYTES <= bytes {
                    wide::transpose_square(source, to, D::BIAS, LINE_BYTES);
                } else {
                    wide::transpose_square(source, to, D::BIAS, bytes - line);
                }
                continue;
            }
            for row in (group..padded_rows.min(group + ROW_GROUP)).step_by(4) {
                let to = to.at::<D>(row, line / D::SOURCE_BYTES);
                let step = QUAD_BYTES / D::SOURCE_BYTES * D::TILE_COLUMNS * 4;
                if row + 4 <= from.rows && line + LINE_BYTES <= bytes {
                    for i in (0..4).filter(|_| !from.cached) {
                        quad::prefetch_far(from.line(row + i + ROW_GROUP).wrapping_add(line));
                    }
                    for i in 0..LINE_BYTES / QUAD_BYTES {
                        four_rows::<D, false>(from, row, line + i * QUAD_BYTES, to.add(i * step));
                    }
                } else {
                    for i in 0..(bytes - line).min(LINE_BYTES).div_ceil(QUAD_BYTES) {
                        four_rows::<D, true>(from, row, line + i * QUAD_BYTES, to.add(i * step));
                    }
                }
            }
        }
    }
}

/// Writes or adds the sum of each column's codes, in whole vectors.
pub unsafe fn sum_panels<D: Arithmetic>(
    panels: Panels,
    columns: usize,
    words: usize,
    to: *mut i32,
    accumulate: bool,
) {
    D::Simd::vectorize(
        #[inline(always)]
        || {
            let ones = D::Simd::splat_i(D::ONES);
            for column in (0..columns).step_by(D::LANES) {
                let from = panels.at::<D>(column, 0).cast::<i32>();
                let mut sums = D::Simd::splat_i(-D::BIAS * (words * D::CODES) as i32);
                for word in 0..words {
                    let codes = D::Simd::load_i(from.add(word * D::TILE_COLUMNS));
                    sums = D::add(sums, D::dot(D::zeros(), ones, codes));
                }
                sums = D::Simd::mul_i(sums, D::Simd::splat_i(D::UNIT));
                if accumulate {
                    sums = D::add(sums, D::Simd::load_i(to.add(column)));
                }
                D::Simd::store_i(to.add(column), sums);
            }
        },
    )
}
