//! Rectangular parts of operands, with codes narrower than a byte unpacked.
use super::arithmetic::Arithmetic;
use super::quad::{self, QUAD_BYTES, Quad};
use crate::Ptr;
use crate::simd::dot::Words;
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

/// A whole operand, logically `[batch, rows, k]`.
#[derive(Clone, Copy)]
pub struct Operand {
    pub data: Ptr<u8>,
    pub bits: usize,
    pub transposed: bool,
    pub batch: usize,
    pub rows: usize,
    pub k: usize,
}

/// Lines of f32 or i8: a line is a row, or if `transposed` one step along the summed axis.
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
}

const LINES_AHEAD: usize = 12;

/// Unpacking a line writes whole groups of this many codes.
const UNPACK_GROUP: usize = 8 * QUAD_BYTES;

impl Operand {
    /// The room that [`Self::window`] needs for so many rows and codes.
    pub fn staging_bytes(&self, rows: usize, depth: usize) -> usize {
        if self.bits < 8 { rows * depth + UNPACK_GROUP } else { 0 }
    }

    #[inline(always)]
    pub unsafe fn window<D: Arithmetic>(
        &self,
        matrix: usize,
        rows: Span,
        depth: Span,
        staging: *mut u8,
    ) -> Window {
        if const { D::COUNTS_BITS } {
            return self.bit_window::<D>(matrix, rows, depth, staging);
        }
        let Self { bits, transposed, .. } = *self;
        let (lines, along, line_length) =
            if transposed { (depth, rows, self.rows) } else { (rows, depth, self.k) };
        let bit_of = |element: usize| element as u64 * bits as u64;
        let size = self.rows * self.k;
        let first = matrix * size + lines.start * line_length + along.start;
        let mut window = Window {
            start: self.data.at((bit_of(first) / 8) as usize),
            stride: (bit_of(line_length) / 8) as usize,
            end: self.data.at(bit_of(self.batch * size).div_ceil(8) as usize),
            transposed,
            rows: rows.length,
            depth: depth.length,
        };
        if bits < 8 {
            for line in 0..lines.length {
                let bit = bit_of(first + line * line_length);
                let (from, shift) = (self.data.at((bit / 8) as usize), (bit % 8) as u32);
                let to = staging.add(line * along.length);
                // Short lines that lie far apart are not foreseen by the processor.
                let later = from.wrapping_add(LINES_AHEAD * window.stride);
                for offset in (0..along.length * bits / 8).step_by(quad::LINE_BYTES) {
                    quad::prefetch(later.wrapping_add(offset));
                }
                match bits {
                    4 => unpack::<4>(from, shift, window.end, along.length, to),
                    2 => unpack::<2>(from, shift, window.end, along.length, to),
                    _ => unpack::<1>(from, shift, window.end, along.length, to),
                }
            }
            let end = staging.add(lines.length * along.length + QUAD_BYTES);
            window = Window { start: staging, stride: along.length, end, ..window };
        }
        window
    }
}

impl Window {
    #[inline(always)]
    pub fn line(&self, index: usize) -> *const u8 {
        self.start.wrapping_add(index * self.stride)
    }

    /// The words of the last `bytes` of a line, fewer than fill a vector, and then zeros.
    #[inline(always)]
    pub unsafe fn load_tail<D: Arithmetic>(&self, from: *const u8, bytes: usize) -> Words<D> {
        static MASKS: [[i8; 4 * MAX_LANES]; 2] = [[-1; 4 * MAX_LANES], [0; 4 * MAX_LANES]];
        if from.wrapping_add(D::LANES * D::SOURCE_BYTES) <= self.end {
            let mask = D::load_codes(MASKS.as_ptr().cast::<i8>().add(4 * MAX_LANES - bytes));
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

/// Writes a byte for each of `count` codes that start at bit `shift` of `from`.
#[inline(always)]
unsafe fn unpack<const BITS: u32>(
    from: *const u8,
    shift: u32,
    end: *const u8,
    count: usize,
    to: *mut u8,
) {
    let per_byte = 8 / BITS as usize;
    let (mask, sign) = (quad::splat((1 << BITS) - 1), quad::splat(1 << (BITS - 1)));
    for group in 0..count.div_ceil(QUAD_BYTES * per_byte) {
        let packed = load_shifted(from.add(group * QUAD_BYTES), shift, end);
        // Each round gives the two halves of every field a byte each.
        let mut fields: [Quad; 8] = [packed; 8];
        for round in 0..per_byte.ilog2() {
            for i in (0..1 << round).rev() {
                [fields[2 * i], fields[2 * i + 1]] =
                    quad::zip8(fields[i], quad::shr(fields[i], 4 >> round));
            }
        }
        for (i, &field) in fields.iter().enumerate().take(per_byte) {
            let codes = quad::sub8(quad::xor(quad::and(field, mask), sign), sign);
            quad::store(to.add((group * per_byte + i) * QUAD_BYTES), codes);
        }
    }
}
