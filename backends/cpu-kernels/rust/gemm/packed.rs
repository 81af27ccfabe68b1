//! Packed operands: words in the order that tiles read them.
use super::arithmetic::Arithmetic;
use crate::simd::Simd;
use crate::simd::dot::Words;
use crate::simd::quad::LINE_BYTES;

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
    pub unsafe fn record_sum<D: Arithmetic>(self, lanes: Words<D>, accumulate: bool) {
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
        let words = words.next_multiple_of(4) + usize::from(D::TAKES_PAIRS);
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
