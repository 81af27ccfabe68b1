//! The element types of features. A vector of any of them is held as bits: floats, or i32 codes.
use crate::Ptr;
use crate::simd::{MAX_LANES, Simd};
use crate::stream::Lanes;

choices! {
    pub enum FeatureType { F32, I8, I4 }
}

/// `with_features!(kind, F => expression)` evaluates the expression with `F` as those [`Features`].
macro_rules! with_features {
    ($kind:expr, $features:ident => $body:expr) => {{
        use $crate::sparse::features::{Bytes, FeatureType, Floats, Nibbles};
        match $kind {
            FeatureType::F32 => {
                type $features = Floats;
                $body
            }
            FeatureType::I8 => {
                type $features = Bytes;
                $body
            }
            FeatureType::I4 => {
                type $features = Nibbles;
                $body
            }
        }
    }};
}

pub trait Features {
    const BITS: usize;
    const FLOAT: bool = Self::BITS == 32;

    /// One vector, from a whole byte on.
    unsafe fn load<S: Simd>(from: *const u8) -> S::I;
    unsafe fn element(x: Ptr<u8>, index: usize) -> i32;

    /// The whole bytes in `elements`.
    #[inline(always)]
    fn bytes(elements: usize) -> usize {
        if Self::BITS < 8 { elements / 2 } else { elements.wrapping_mul(Self::BITS / 8) }
    }

    /// Whether every run of `elements` starts on a byte.
    #[inline(always)]
    fn fills_bytes(elements: usize) -> bool {
        Self::BITS >= 8 || elements.is_multiple_of(2)
    }

    /// A vector that starts with `count` elements from any index of a tensor of `length`. Few
    /// elements take a narrow load, which mostly stays within one cache line.
    #[inline(always)]
    unsafe fn load_any<S: Lanes>(
        x: Ptr<u8>,
        (index, count): (usize, usize),
        length: usize,
    ) -> S::I {
        if count == 1 {
            return S::splat_i(Self::element(x, index));
        }
        let from = x.at(Self::bytes(index));
        if Self::FLOAT && count <= 4 && index + 4 <= length {
            return S::repeat_u8(&*from.cast());
        }
        if Self::BITS == 8 && count <= 4 && index + 4 <= length {
            const LIFTS: [[i32; 4]; 4] = [[1 << 24, 1 << 16, 1 << 8, 1]; 4];
            let word = S::splat_i(from.cast::<i32>().read_unaligned());
            return S::sar(S::mul_i(word, S::load_i(LIFTS.as_ptr().cast())), 24);
        }
        if Self::fills_bytes(index) && index + S::LANES <= length {
            return Self::load::<S>(from);
        }
        if Self::BITS < 8 && index + 32 <= length {
            return spread_nibbles::<S>((from.cast::<u128>().read_unaligned() >> 4) as u64);
        }
        S::load_i(Self::last_elements(x, index, length).as_ptr())
    }

    #[cold]
    #[inline(never)]
    unsafe fn last_elements(x: Ptr<u8>, index: usize, length: usize) -> [i32; MAX_LANES] {
        std::array::from_fn(|i| if index + i < length { Self::element(x, index + i) } else { 0 })
    }

    #[inline(always)]
    fn add<S: Simd>(a: S::I, b: S::I) -> S::I {
        if Self::FLOAT {
            S::to_bits(S::add(S::from_bits(a), S::from_bits(b)))
        } else {
            S::add_i(a, b)
        }
    }

    #[inline(always)]
    fn mul_add<S: Lanes>(a: S::I, b: S::I, sums: S::I) -> S::I {
        if Self::FLOAT {
            S::to_bits(S::mul_add(S::from_bits(a), S::from_bits(b), S::from_bits(sums)))
        } else {
            S::mul_add_i16(a, b, sums)
        }
    }

    #[inline(always)]
    fn to_f32<S: Simd>(a: S::I) -> S::F {
        if Self::FLOAT { S::from_bits(a) } else { S::to_f32(a) }
    }

    /// The sums of neighbouring lanes, in `a` and then in `b`.
    #[inline(always)]
    fn sum_pairs<S: Lanes>(a: S::I, b: S::I) -> S::I {
        let [even, odd] = S::unzip(a, b);
        Self::add::<S>(even, odd)
    }

    /// Lane `i` is the sum of vector `i` of the `LANES` at `vectors`.
    #[inline(always)]
    unsafe fn totals<S: Lanes>(vectors: *const i32) -> S::F {
        Self::to_f32::<S>(S::fold_each(
            vectors,
            #[inline(always)]
            |a, b| Self::sum_pairs::<S>(a, b),
        ))
    }
}

pub struct Floats;
pub struct Bytes;
pub struct Nibbles;

impl Features for Floats {
    const BITS: usize = 32;

    #[inline(always)]
    unsafe fn load<S: Simd>(from: *const u8) -> S::I {
        S::to_bits(S::load(from.cast()))
    }

    #[inline(always)]
    unsafe fn element(x: Ptr<u8>, index: usize) -> i32 {
        *x.cast::<i32>().at(index)
    }
}

impl Features for Bytes {
    const BITS: usize = 8;

    #[inline(always)]
    unsafe fn load<S: Simd>(from: *const u8) -> S::I {
        S::load_i8(from.cast())
    }

    #[inline(always)]
    unsafe fn element(x: Ptr<u8>, index: usize) -> i32 {
        i32::from(*x.cast::<i8>().at(index))
    }
}

impl Features for Nibbles {
    const BITS: usize = 4;

    #[inline(always)]
    unsafe fn load<S: Simd>(from: *const u8) -> S::I {
        spread_nibbles::<S>(match S::LANES {
            4 => from.cast::<u16>().read_unaligned().into(),
            8 => from.cast::<u32>().read_unaligned().into(),
            _ => from.cast::<u64>().read_unaligned(),
        })
    }

    #[inline(always)]
    unsafe fn element(x: Ptr<u8>, index: usize) -> i32 {
        i32::from(*x.at(index / 2)) << (28 - 4 * (index % 2)) >> 28
    }
}

/// Lane `i` is signed nibble `i`: a product lifts it to the top, and a shift brings it down.
#[inline(always)]
unsafe fn spread_nibbles<S: Simd>(nibbles: u64) -> S::I {
    const LIFTS: [[i32; 8]; 2] = [[1 << 28, 1 << 24, 1 << 20, 1 << 16, 1 << 12, 1 << 8, 16, 1]; 2];
    let mut words = S::splat_i(nibbles as i32);
    if S::LANES > 8 {
        words = S::select_i(S::first_lanes(8), words, S::splat_i((nibbles >> 32) as i32));
    }
    S::sar(S::mul_i(words, S::load_i(LIFTS.as_ptr().cast())), 28)
}
