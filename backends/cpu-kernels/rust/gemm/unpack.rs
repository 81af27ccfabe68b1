//! Gives a byte to each code that is narrower.
use super::window::load_shifted;
use crate::simd::quad::{self, QUAD_BYTES, Quad};

/// Unpacking writes whole groups of this many codes.
pub const UNPACK_GROUP: usize = 8 * QUAD_BYTES;

/// Writes a byte for each of `count` codes that start at bit `shift` of `from`.
#[inline(always)]
pub unsafe fn unpack(
    bits: usize,
    (from, shift): (*const u8, u32),
    end: *const u8,
    count: usize,
    to: *mut u8,
) {
    match bits {
        4 => unpack_bits::<4>(from, shift, end, count, to),
        2 => unpack_bits::<2>(from, shift, end, count, to),
        _ => unpack_bits::<1>(from, shift, end, count, to),
    }
}

#[inline(always)]
unsafe fn unpack_bits<const BITS: u32>(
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
