//! Narrow codes of b, multiplied straight from the bytes that hold them. A shift and a mask give one
//! field of each byte, and the rows of a are deinterleaved to match. To f32, a bf16 is such a field.
use super::arithmetic::Arithmetic;
use super::operand::MOST_FIELDS;
use super::packed::Rows;
use crate::simd::Simd;
use crate::simd::dot::Words;

/// What makes a code unsigned.
const fn bias(fields: usize) -> i32 {
    1 << (8 / fields - 1)
}

/// One field of each byte, biased.
#[inline(always)]
pub fn field<D: Arithmetic, const FIELDS: usize>(bytes: Words<D>, index: usize) -> Words<D> {
    if D::F32 {
        let high = D::Simd::and(bytes, D::Simd::splat_i(-1 << 16));
        return if index == 0 { D::Simd::shl(bytes, 16) } else { high };
    }
    let (bits, each) = (8 / FIELDS, |byte: i32| D::ONES.wrapping_mul(byte));
    let mask = (1 << bits) - 1;
    let biased = D::Simd::xor(bytes, D::Simd::splat_i(each(0xff / mask * bias(FIELDS))));
    D::Simd::and(D::Simd::shr(biased, (index * bits) as u32), D::Simd::splat_i(each(mask)))
}

impl Rows {
    /// Deinterleaves each `FIELDS` vectors of the first row, so that each vector meets one [`field`].
    /// Gives what its sums then lack, beside those with a b that is [`biased`](Arithmetic::biased).
    #[inline(always)]
    pub unsafe fn deinterleave<D: Arithmetic, const FIELDS: usize>(self, vectors: usize) -> i32 {
        let padded = vectors.next_multiple_of(FIELDS);
        self.words.add(vectors * D::LANES).write_bytes(0, (padded - vectors) * D::LANES);
        let mut sums = D::zeros();
        for first in (0..padded).step_by(FIELDS).map(|vector| self.words.add(vector * D::LANES)) {
            if const { D::F32 } {
                let second = first.add(D::LANES);
                let [even, odd] =
                    D::Simd::deinterleave(D::Simd::load_i(first), D::Simd::load_i(second));
                D::Simd::store_i(first, even);
                D::Simd::store_i(second, odd);
                continue;
            }
            for _ in 0..FIELDS.ilog2() {
                unzip::<D, FIELDS>(first);
            }
            for vector in 0..FIELDS {
                let words = D::Simd::load_i(first.add(vector * D::LANES));
                sums = D::dot(sums, words, D::Simd::splat_i(D::ONES));
            }
        }
        (D::BIAS - bias(FIELDS)).wrapping_mul(D::Simd::reduce_sum_i(sums))
    }
}

/// Puts the even codes of `VECTORS` vectors before the odd ones.
#[inline(always)]
unsafe fn unzip<D: Arithmetic, const VECTORS: usize>(words: *mut i32) {
    let (bits, parts) = (32 / D::CODES as u32, VECTORS * D::CODES / 2);
    let mut pairs = [D::zeros(); 2 * MOST_FIELDS];
    for (part, pairs) in pairs.iter_mut().enumerate().take(parts) {
        *pairs = match D::WIDENS {
            true => D::Simd::load_i(words.add(part * D::LANES)),
            false => D::Simd::load_u16(words.cast::<u16>().add(part * D::LANES)),
        };
    }
    for (part, &pairs) in pairs.iter().enumerate().take(parts) {
        let even = D::Simd::and(pairs, D::Simd::splat_i((1 << bits) - 1));
        for (at, codes) in [(part, even), (parts + part, D::Simd::shr(pairs, bits))] {
            match D::WIDENS {
                true => D::Simd::store_u16(words.cast::<u16>().add(at * D::LANES), codes),
                false => D::Simd::store_u8(words.cast::<u8>().add(at * D::LANES), codes),
            }
        }
    }
}
