//! Between a dense stream of 10- or 12-bit codes and vectors. Four codes start on a byte.
use crate::stream::Lanes;

/// Takes a code to each lane. It stays where it lies in its two bytes, and a product brings it down.
#[derive(Clone, Copy)]
pub struct Spreader<S: Lanes> {
    bits: usize,
    shuffle: S::I,
    masks: S::I,
    factors: S::F,
}

impl<S: Lanes> Spreader<S> {
    #[inline(always)]
    pub fn new(bits: usize) -> Self {
        let starts = S::mul_i(S::and(S::lane_indices(), S::splat_i(3)), S::splat_i(bits as i32));
        let (one, exponents) =
            (S::to_bits(S::splat(1.0)), S::shl(S::and(starts, S::splat_i(7)), 23));
        let units = S::trunc_to_i32(S::from_bits(S::add_i(one, exponents)));
        Self {
            bits,
            shuffle: S::add_i(S::mul_i(S::shr(starts, 3), S::splat_u8(1)), S::splat_i(0x0100)),
            masks: S::mul_i(units, S::splat_i((1 << bits) - 1)),
            factors: S::from_bits(S::sub_i(one, exponents)),
        }
    }

    /// The vector of codes from `index` on, each plus `offset`. It may read a vector of bytes.
    #[inline(always)]
    pub unsafe fn load(self, stream: *const u8, index: usize, offset: S::F) -> S::F {
        let quads = S::load_quads(stream.add(index / 4 * (self.bits / 2)), self.bits / 2);
        let fields = S::and(S::shuffle_u8(quads, self.shuffle), self.masks);
        S::mul_add(S::to_f32(fields), self.factors, offset)
    }
}

/// The shuffle that takes the even or the odd pairs to their bytes of the stream. The other bytes
/// come from the top of a lane, which is zero.
const fn placing(bits: usize, parity: usize) -> [u8; 16] {
    const SPARE: u8 = 3;
    let (mut sources, mut pair) = ([SPARE; 16], parity);
    while pair < 4 {
        let mut part = 0;
        while part < 3 {
            sources[pair * bits / 4 + part] = (4 * pair + part) as u8;
            part += 1;
        }
        pair += 2;
    }
    sources
}

/// The way back. Each 32-bit lane takes a pair of codes, so 16 bytes hold `BITS` of the stream.
#[derive(Clone, Copy)]
pub struct Joiner<S: Lanes, const BITS: usize>([S::I; 2]);

impl<S: Lanes, const BITS: usize> Joiner<S, BITS> {
    #[inline(always)]
    pub fn new() -> Self {
        Self([S::repeat_u8(&const { placing(BITS, 0) }), S::repeat_u8(&const { placing(BITS, 1) })])
    }

    /// Stores two vectors of codes from `index` on, and spoils up to half a vector after them.
    #[inline(always)]
    pub unsafe fn store(self, stream: *mut u8, index: usize, first: S::I, second: S::I) {
        let (codes, mask) = (S::order_two(S::pack_i16(first, second)), (1 << BITS) - 1);
        let upper = S::and(S::shr(codes, 16 - BITS as u32), S::splat_i(mask << BITS));
        let mut pairs = S::or(S::and(codes, S::splat_i(mask)), upper);
        if BITS == 10 {
            // Every other pair starts in the middle of a byte.
            let odd = S::eq_i(S::and(S::lane_indices(), S::splat_i(1)), S::splat_i(1));
            pairs = S::select_i(odd, S::shl(pairs, 4), pairs);
        }
        let joined = S::or(S::shuffle_u8(pairs, self.0[0]), S::shuffle_u8(pairs, self.0[1]));
        S::store_quads::<BITS>(stream.add(index / 8 * BITS), joined);
    }
}
