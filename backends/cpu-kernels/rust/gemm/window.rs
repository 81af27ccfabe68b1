//! Rectangular parts of operands.
use super::arithmetic::Arithmetic;
use crate::simd::dot::Words;
use crate::simd::quad::{self, QUAD_BYTES, Quad};
use crate::simd::{MAX_LANES, Simd};

#[derive(Clone, Copy)]
pub struct Span {
    pub start: usize,
    pub length: usize,
}

impl Span {
    #[inline(always)]
    pub fn first(length: usize) -> Self {
        Self { start: 0, length }
    }

    #[inline(always)]
    pub fn end(self) -> usize {
        self.start + self.length
    }

    /// Piece `index`, when the span is cut into pieces of `size`.
    #[inline(always)]
    pub fn piece(self, index: usize, size: usize) -> Self {
        Self { start: self.start + index * size, length: size.min(self.length - index * size) }
    }

    #[inline(always)]
    pub fn pieces(self, size: usize) -> impl Iterator<Item = Self> {
        (0..self.length.div_ceil(size)).map(move |index| self.piece(index, size))
    }
}

/// Lines of floats or i8: a line is a row, or if `transposed` one step along the summed axis.
#[derive(Clone, Copy)]
pub struct Window {
    pub start: *const u8,
    /// In bytes.
    pub stride: usize,
    /// The end of readable memory.
    pub end: *const u8,
    pub transposed: bool,
    pub rows: usize,
    pub depth: usize,
    /// Whether its lines are in the cache already.
    pub cached: bool,
}

impl Window {
    #[inline(always)]
    pub fn line(&self, index: usize) -> *const u8 {
        self.start.wrapping_add(index * self.stride)
    }

    /// The words of the last `bytes` of a line, fewer than fill a vector, and then zeros.
    #[inline(always)]
    pub unsafe fn load_tail<D: Arithmetic>(&self, from: *const u8, bytes: usize) -> Words<D> {
        if from.wrapping_add(D::LANES * D::SOURCE_BYTES) <= self.end {
            let mask = D::load_codes(first_bytes(bytes));
            return D::Simd::and(D::load_codes(from.cast()), mask);
        }
        let mut quads = [quad::splat(0); MAX_LANES / 4];
        for (i, part) in quads.iter_mut().enumerate().take(D::Simd::LANES / 4) {
            let offset = i * QUAD_BYTES;
            if offset < bytes {
                *part = quad::load_first(from.add(offset), bytes - offset, self.end);
            }
        }
        D::load_codes(quads.as_ptr().cast())
    }
}

/// A mask for any vector, with its first `count` bytes set.
#[inline(always)]
pub unsafe fn first_bytes(count: usize) -> *const i8 {
    static MASKS: [[i8; 4 * MAX_LANES]; 2] = [[-1; 4 * MAX_LANES], [0; 4 * MAX_LANES]];
    MASKS.as_ptr().cast::<i8>().add(4 * MAX_LANES - count)
}

/// The 128 bits that start at bit `shift` of `from`, with zeros from `end` on.
#[inline(always)]
pub unsafe fn load_shifted(from: *const u8, shift: u32, end: *const u8) -> Quad {
    let bits = quad::load_first(from, QUAD_BYTES, end);
    if shift == 0 {
        return bits;
    }
    let next = quad::load_first(from.wrapping_add(4), QUAD_BYTES, end);
    quad::xor(quad::shr(bits, shift), quad::shl(next, 32 - shift))
}
