//! Between a dense stream of 10- or 12-bit codes and vectors. Four codes start on a byte.
use crate::simd::MAX_LANES;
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

/// The shuffle that takes every `step`th pair from `first` to its bytes of the stream. The other
/// bytes come from the top of a lane, which is zero.
const fn placing(bits: usize, first: usize, step: usize) -> [u8; 16] {
    const SPARE: u8 = 3;
    let (mut sources, mut pair) = ([SPARE; 16], first);
    while pair < 4 {
        let mut part = 0;
        while part < 3 {
            sources[pair * bits / 4 + part] = (4 * pair + part) as u8;
            part += 1;
        }
        pair += step;
    }
    sources
}

/// The way back, for two vectors from `index` on that hold the middle code less each code. A 32-bit
/// lane takes a pair, so 16 bytes hold `BITS` of the stream. It spoils up to half a vector after them.
#[inline(always)]
pub unsafe fn store_joined<S: Lanes, const BITS: usize>(
    stream: *mut u8,
    index: usize,
    [first, second]: [S::I; 2],
) {
    let [factors, middles] = const {
        let (mut factors, mut middles, mut lane) = ([0; MAX_LANES], [0; MAX_LANES], 0);
        while lane < MAX_LANES {
            // Of 10-bit codes, every other pair starts in the middle of a byte.
            let place: i32 = 1 << (2 * BITS * lane % 8);
            factors[lane] = -place & 0xffff | -place << (16 + BITS);
            middles[lane] = place * ((1 << (BITS - 1)) - 1) * ((1 << BITS) + 1);
            lane += 1;
        }
        [factors, middles]
    };
    let codes = S::order_two(S::pack_i16(first, second));
    let pairs = S::dot_i16(codes, S::load_i(factors.as_ptr()), S::load_i(middles.as_ptr()));
    let sources = const { placing(BITS, 0, if BITS == 10 { 2 } else { 1 }) };
    let mut joined = S::shuffle_u8(pairs, S::repeat_u8(&sources));
    if BITS == 10 {
        joined = S::or(joined, S::shuffle_u8(pairs, S::repeat_u8(&const { placing(BITS, 1, 2) })));
    }
    S::store_quads::<BITS>(stream.add(index / 8 * BITS), joined);
}
