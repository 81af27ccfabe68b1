//! Turns windows into words, in the order that tiles read them, and sums each row's codes.
// Indices show a transposition better than iterators do.
#![allow(clippy::needless_range_loop)]
mod panels;
mod rows;
#[cfg(target_arch = "x86_64")]
mod wide;

pub use panels::{pack_b, pack_panels, sum_panels};
pub use rows::pack_rows;

use super::arithmetic::Arithmetic;
use super::quad::{self, LINE_BYTES, QUAD_BYTES, Quad};
use super::window::Window;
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
        let words = words.next_multiple_of(4) + usize::from(D::CROSSES);
        (words * D::TILE_COLUMNS * 4).next_multiple_of(LINE_BYTES) + LINE_BYTES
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
