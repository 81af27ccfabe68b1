//! Windows of one-bit codes that stay bits: each byte holds `D::BITS_IN_BYTE` neighbours on the
//! summed axis, and zeros past its end.
use super::arithmetic::Arithmetic;
use super::operand::Operand;
use super::window::{Span, Window, load_shifted};
use crate::simd::quad::{self, QUAD_BYTES, Quad};

impl Operand {
    /// `depth` counts such bytes. Rows that are stored so already are read where they lie.
    #[inline(always)]
    pub unsafe fn bit_window<D: Arithmetic>(
        &self,
        matrix: usize,
        rows: Span,
        depth: Span,
        staging: *mut u8,
    ) -> Window {
        let group = D::BITS_IN_BYTE;
        if group == 8 && !self.transposed && self.k.is_multiple_of(8) {
            let (stride, all_rows) = (self.k / 8, self.batch * self.rows);
            return Window {
                start: self.data.at((matrix * self.rows + rows.start) * stride + depth.start),
                stride,
                end: self.data.at(all_rows * stride),
                transposed: false,
                rows: rows.length,
                depth: depth.length,
                cached: self.prefetched,
            };
        }
        let start = depth.start * group;
        let codes = (depth.length * group).min(self.k - start);
        let first = matrix * self.rows * self.k;
        if self.transposed {
            for line in 0..depth.length {
                let bit = first + (start + line * group) * self.rows + rows.start;
                let lines = group.min(codes - line * group);
                self.merge_lines(bit, lines, rows.length, staging.add(line * rows.length));
            }
        } else {
            for line in 0..rows.length {
                let bit = first + (rows.start + line) * self.k + start;
                self.copy_line::<D>(bit, codes, staging.add(line * depth.length));
            }
        }
        Window {
            start: staging,
            stride: if self.transposed { rows.length } else { depth.length },
            end: staging.add(rows.length * depth.length + QUAD_BYTES),
            transposed: self.transposed,
            rows: rows.length,
            depth: depth.length,
            cached: true,
        }
    }

    /// The 128 bits from `bit` on. Those past the operand's last byte are zero.
    #[inline(always)]
    unsafe fn bits_from(&self, bit: usize) -> Quad {
        let end = self.data.at((self.batch * self.rows * self.k).div_ceil(8));
        load_shifted(self.data.at(bit / 8), (bit % 8) as u32, end)
    }

    #[inline(always)]
    unsafe fn copy_line<D: Arithmetic>(&self, bit: usize, codes: usize, to: *mut u8) {
        let group = D::BITS_IN_BYTE;
        for done in (0..codes).step_by(8 * QUAD_BYTES) {
            let (bits, to) = (self.bits_from(bit + done), to.add(done / group));
            if group == 8 {
                quad::store(to, bits);
                continue;
            }
            for (i, &half) in quad::zip8(bits, quad::shr(bits, 4)).iter().enumerate() {
                quad::store(to.add(i * QUAD_BYTES), quad::and(half, quad::splat(0x0f)));
            }
        }
        if !codes.is_multiple_of(group) {
            *to.add(codes / group) &= (1 << (codes % group)) - 1;
        }
    }

    /// Bit `i` of each of `count` bytes comes from line `i` of a transposed operand.
    #[inline(always)]
    unsafe fn merge_lines(&self, bit: usize, lines: usize, count: usize, to: *mut u8) {
        for done in (0..count).step_by(8 * QUAD_BYTES) {
            // Byte `j` of `bytes[i]` belongs to row `8 j + i`.
            let mut bytes = [quad::splat(0); 8];
            for line in 0..lines {
                let bits = self.bits_from(bit + line * self.rows + done);
                for (i, byte) in bytes.iter_mut().enumerate() {
                    let lowest = quad::and(quad::shr(bits, i as u32), quad::splat(1));
                    *byte = quad::xor(*byte, quad::shl(lowest, line as u32));
                }
            }
            // Three perfect shuffles put them in order.
            for _ in 0..3 {
                let before = bytes;
                for i in 0..4 {
                    [bytes[2 * i], bytes[2 * i + 1]] = quad::zip8(before[i], before[i + 4]);
                }
            }
            for (i, &part) in bytes.iter().enumerate() {
                quad::store(to.add(done + i * QUAD_BYTES), part);
            }
        }
    }
}
