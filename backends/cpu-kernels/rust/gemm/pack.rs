//! Turns windows into words, in the order that tiles read them, and sums each row's codes.
// Indices show a transposition better than iterators do.
#![allow(clippy::needless_range_loop)]
use super::arithmetic::Arithmetic;
use super::quad::{self, LINE_BYTES, QUAD_BYTES, Quad};
#[cfg(target_arch = "x86_64")]
use super::wide;
use super::window::{Operand, Span, Window};
use crate::simd::Simd;
use crate::simd::dot::Words;

/// Packing works on groups of this many rows, and may fill a last group up with zeros.
pub const ROW_GROUP: usize = 16;

/// Rows of a, as `[row][word]`. Packed rows end in zeros, up to a whole vector.
#[derive(Clone, Copy)]
pub struct Rows {
    pub words: *mut i32,
    pub stride: usize,
    pub sums: *mut i32,
}

impl Rows {
    #[inline(always)]
    pub fn skip(self, rows: usize) -> Self {
        let words = self.words.wrapping_add(rows * self.stride);
        Self { words, sums: self.sums.wrapping_add(rows), ..self }
    }

    #[inline(always)]
    unsafe fn record_sum<D: Arithmetic>(self, lanes: Words<D>, accumulate: bool) {
        *self.sums =
            D::UNIT * D::Simd::reduce_sum_i(lanes) + if accumulate { *self.sums } else { 0 };
    }
}

/// Rows of b, which are columns of the result, as `[panel][word][column of a tile]`.
#[derive(Clone, Copy)]
pub struct Panels {
    pub start: *mut u8,
    /// In bytes.
    pub stride: usize,
}

impl Panels {
    /// The extra cache line keeps the same word of different panels from colliding.
    pub fn stride_for<D: Arithmetic>(words: usize) -> usize {
        (words.next_multiple_of(4) * D::TILE_COLUMNS * 4).next_multiple_of(LINE_BYTES) + LINE_BYTES
    }

    pub fn bytes_for<D: Arithmetic>(columns: usize, words: usize) -> usize {
        columns.next_multiple_of(ROW_GROUP).div_ceil(D::TILE_COLUMNS) * Self::stride_for::<D>(words)
    }

    #[inline(always)]
    pub fn at<D: Arithmetic>(self, column: usize, word: usize) -> *mut u8 {
        let within = word * D::TILE_COLUMNS + column % D::TILE_COLUMNS;
        self.start.wrapping_add(column / D::TILE_COLUMNS * self.stride + within * 4)
    }
}

/// Loads the part of a window's line from byte `offset`. With `EDGE`, all outside it is zero.
#[inline(always)]
unsafe fn load<D: Arithmetic, const EDGE: bool>(from: &Window, line: usize, offset: usize) -> Quad {
    let address = from.line(line).wrapping_add(offset);
    if !EDGE {
        return quad::load(address);
    }
    let (lines, length) =
        if from.transposed { (from.depth, from.rows) } else { (from.rows, from.depth) };
    let bytes = length * D::VALUE_BYTES;
    if line < lines && offset < bytes {
        quad::load_first(address, bytes - offset, from.end)
    } else {
        quad::splat(0)
    }
}

/// One word of each of [`ROW_GROUP`] rows of a transposed window.
#[inline(always)]
unsafe fn words_across<D: Arithmetic, const EDGE: bool>(
    from: &Window,
    row: usize,
    word: usize,
) -> [Quad; 4] {
    let mut quads = [quad::splat(0); 4];
    if !D::INTEGER {
        for (i, part) in quads.iter_mut().enumerate() {
            *part = load::<D, EDGE>(from, word, row * 4 + i * QUAD_BYTES);
        }
        return quads;
    }
    for (i, part) in quads.iter_mut().enumerate().take(D::CODES) {
        *part = load::<D, EDGE>(from, word * D::CODES + i, row);
    }
    let [low, high] = quad::zip8(quads[0], quads[1]);
    let ([a, b], [c, d]) = if D::WIDENS {
        (quad::widen(low), quad::widen(high))
    } else {
        let [later_low, later_high] = quad::zip8(quads[2], quads[3]);
        (quad::zip16(low, later_low), quad::zip16(high, later_high))
    };
    [a, b, c, d]
}

/// Asks for the lines of a transposed window that come some words later: the processor does not
/// foresee short runs that lie far apart.
#[inline(always)]
unsafe fn prefetch_across<D: Arithmetic>(from: &Window, row: usize, word: usize) {
    const LINES_AHEAD: usize = 16;
    let offset = row * D::VALUE_BYTES;
    if offset.is_multiple_of(LINE_BYTES) {
        for i in 0..D::CODES {
            quad::prefetch_far(from.line(word * D::CODES + i + LINES_AHEAD).wrapping_add(offset));
        }
    }
}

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
            for row in (0..from.rows).filter(|_| D::CLIPS_A) {
                to.skip(row).clip::<D>(from.depth.div_ceil(D::CODES * D::LANES));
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
    if const { D::LANES == 16 && !D::INTEGER } {
        let (rows, words) = (from.rows / 16 * 16, from.depth / 16 * 16);
        for word in (0..words).step_by(16) {
            for row in (0..rows).step_by(16) {
                (word..word + 16).for_each(|word| prefetch_across::<D>(from, row, word));
                let (source, target) = (from.line(word).add(4 * row), to.skip(row).words.add(word));
                wide::transpose_square((source, from.stride), (target.cast(), 4 * to.stride), 0);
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

/// Packs a part of b. Narrow codes are unpacked a few lines at a time, which then stay in the cache.
pub unsafe fn pack_b<D: Arithmetic>(
    b: &Operand,
    matrix: usize,
    (columns, depth): (Span, Span),
    staging: *mut u8,
    to: Panels,
) {
    const STAGED_LINES: usize = 32;
    let (most_columns, most_depth) = match (b.bits < 8, b.transposed) {
        (false, _) => (columns.length, depth.length),
        (true, false) => (D::TILE_COLUMNS.max(ROW_GROUP), depth.length),
        (true, true) => (columns.length, STAGED_LINES),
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
            } else {
                D::Simd::store_i(to.cast(), D::Simd::load_i(line.cast()));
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
                && line + LINE_BYTES <= bytes
            {
                let source = from.line(group).add(line);
                for row in ROW_GROUP..2 * ROW_GROUP {
                    quad::prefetch_far(source.wrapping_add(row * from.stride));
                }
                let to = to.at::<D>(group, line / D::SOURCE_BYTES);
                wide::transpose_square((source, from.stride), (to, 4 * D::TILE_COLUMNS), D::BIAS);
                continue;
            }
            for row in (group..padded_rows.min(group + ROW_GROUP)).step_by(4) {
                let to = to.at::<D>(row, line / D::SOURCE_BYTES);
                let step = QUAD_BYTES / D::SOURCE_BYTES * D::TILE_COLUMNS * 4;
                if row + 4 <= from.rows && line + LINE_BYTES <= bytes {
                    for i in 0..4 {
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
