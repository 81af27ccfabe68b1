//! Cuts windows out of operands. What packing cannot read as it is stored goes through a buffer.
use super::arithmetic::Arithmetic;
use super::operand::Operand;
use super::unpack::{UNPACK_GROUP, unpack};
use super::window::{Span, Window};
use crate::simd::quad::{self, QUAD_BYTES};

const LINES_AHEAD: usize = 12;

impl Operand {
    /// The room that [`Self::window`] needs for so many rows and codes.
    pub fn staging_bytes<D: Arithmetic>(&self, rows: usize, depth: usize) -> usize {
        if self.is_staged::<D>() { rows * depth * D::VALUE_BYTES + UNPACK_GROUP } else { 0 }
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
            cached: self.prefetched,
        };
        if self.is_staged::<D>() {
            let stride = along.length * D::VALUE_BYTES;
            for line in 0..lines.length {
                let elements = Span { start: first + line * line_length, ..along };
                let bit = bit_of(elements.start);
                let (from, shift) = (self.data.at((bit / 8) as usize), (bit % 8) as u32);
                let to = staging.add(line * stride);
                // Short lines that lie far apart are not foreseen by the processor.
                let later = from.wrapping_add(LINES_AHEAD * window.stride);
                let wanted = if self.prefetched { 0 } else { along.length * bits / 8 };
                for offset in (0..wanted).step_by(quad::LINE_BYTES) {
                    quad::prefetch(later.wrapping_add(offset));
                }
                if const { D::F32 } {
                    self.widen::<D::Simd>(elements, window.end, to.cast());
                } else {
                    unpack(bits, (from, shift), window.end, along.length, to);
                }
            }
            let end = staging.add(lines.length * stride + QUAD_BYTES);
            window = Window { start: staging, stride, end, cached: true, ..window };
        }
        window
    }
}
