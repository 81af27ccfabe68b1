//! Products of codes narrower than a byte, which need less than a level's full [`Dot`].
use crate::simd::dot::{Dot, Dots};

/// A level's fastest products for narrow codes.
pub trait Narrow: Dots {
    /// For any codes in a, and codes of at most four bits in b. It is only used where the level
    /// would otherwise widen the codes.
    type Nibbles: Dot<Simd = Self>;
    /// For one-bit codes, 0 or -1, on both sides: a product counts the bits that both have set.
    type Bits: Dot;
}

/// Declares a [`Dot`] with four bytes in a word, whose `dot` widens what `dot_short` gives.
macro_rules! short_dot {
    ($(#[$meta:meta])* $name:ident($simd:ty, $vector:ty) { $($constants:tt)* } $($methods:tt)*) => {
        $(#[$meta])*
        #[derive(Clone, Copy)]
        pub struct $name;

        impl Dot for $name {
            type Simd = $simd;
            const CODES: usize = 4;
            const SHORT_SUMS: bool = true;
            $($constants)*
            intrinsics! {
                fn dot(sums: $vector, a: $vector, b: $vector) -> $vector {
                    let short = Self::dot_short(<$simd>::splat_i(0), a, b);
                    <$simd>::add_i(sums, Self::widen_sums(short))
                }
                $($methods)*
            }
        }
    };
}

#[cfg(all(target_arch = "x86_64", not(feature = "avx2-only")))]
pub use platform::Avx512Bits;

#[cfg(target_arch = "x86_64")]
mod platform {
    use super::{Dot, Narrow};
    use crate::simd::dot::{Vnni256, Vnni512};
    use crate::simd::x86::*;
    use crate::simd::{Avx2, Avx512, AvxVnni, Simd};

    short_dot! {
        /// Pairs of byte products add up in 16 bits, which spares the second multiplication.
        Avx2Nibbles(Avx2, __m256i) {
            const UNSIGNED_B: bool = true;
            const B_BITS: u32 = 4;
        }
        fn dot_short(sums: __m256i, a: __m256i, b: __m256i) -> __m256i {
            _mm256_add_epi16(sums, _mm256_maddubs_epi16(b, a))
        }
        fn widen_sums(sums: __m256i) -> __m256i { _mm256_madd_epi16(sums, _mm256_set1_epi16(1)) }
    }

    short_dot! {
        /// With four bits in each byte, one shuffle counts them.
        Avx2Bits(Avx2, __m256i) {
            const UNSIGNED_B: bool = false;
            const BITS_IN_BYTE: usize = 4;
        }
        fn dot_short(sums: __m256i, a: __m256i, b: __m256i) -> __m256i {
            let table = _mm_setr_epi8(0, 1, 1, 2, 1, 2, 2, 3, 1, 2, 2, 3, 2, 3, 3, 4);
            let both = _mm256_and_si256(a, b);
            _mm256_add_epi8(sums, _mm256_shuffle_epi8(_mm256_broadcastsi128_si256(table), both))
        }
        fn widen_sums(sums: __m256i) -> __m256i {
            Avx2Nibbles::widen_sums(_mm256_maddubs_epi16(sums, _mm256_set1_epi8(1)))
        }
    }

    #[derive(Clone, Copy)]
    pub struct Avx512Bits<const IN_BYTE: usize>;

    impl<const IN_BYTE: usize> Dot for Avx512Bits<IN_BYTE> {
        type Simd = Avx512;
        const CODES: usize = 4;
        const UNSIGNED_B: bool = false;
        const BITS_IN_BYTE: usize = IN_BYTE;
        intrinsics! {
            fn dot(sums: __m512i, a: __m512i, b: __m512i) -> __m512i {
                _mm512_add_epi32(sums, _mm512_popcnt_epi32(_mm512_and_si512(a, b)))
            }
        }
    }

    impl Narrow for Avx2 {
        type Nibbles = Avx2Nibbles;
        type Bits = Avx2Bits;
    }

    impl Narrow for AvxVnni {
        type Nibbles = Vnni256;
        type Bits = Avx2Bits;
    }

    impl Narrow for Avx512 {
        type Nibbles = Vnni512;
        type Bits = Avx512Bits<8>;
    }
}

#[cfg(target_arch = "aarch64")]
mod platform {
    use super::{Dot, Narrow};
    use crate::simd::dot::SignedDot;
    use crate::simd::{Neon, Simd};
    use core::arch::aarch64::*;

    short_dot! {
        NeonBits(Neon, int32x4_t) {
            const UNSIGNED_B: bool = false;
            const BITS_IN_BYTE: usize = 8;
        }
        fn dot_short(sums: int32x4_t, a: int32x4_t, b: int32x4_t) -> int32x4_t {
            let counts = vcntq_u8(vreinterpretq_u8_s32(vandq_s32(a, b)));
            vreinterpretq_s32_u8(vaddq_u8(vreinterpretq_u8_s32(sums), counts))
        }
        fn widen_sums(sums: int32x4_t) -> int32x4_t {
            vreinterpretq_s32_u32(vpaddlq_u16(vpaddlq_u8(vreinterpretq_u8_s32(sums))))
        }
    }

    impl Narrow for Neon {
        type Nibbles = SignedDot;
        type Bits = NeonBits;
    }
}

#[cfg(target_arch = "wasm32")]
mod platform {
    use super::{Dot, Narrow};
    use crate::simd::wasm::*;
    use crate::simd::{Simd, Simd128};

    short_dot! {
        Simd128Bits(Simd128, v128) {
            const UNSIGNED_B: bool = false;
            const BITS_IN_BYTE: usize = 8;
        }
        fn dot_short(sums: v128, a: v128, b: v128) -> v128 {
            i8x16_add(sums, i8x16_popcnt(v128_and(a, b)))
        }
        fn widen_sums(sums: v128) -> v128 {
            u32x4_extadd_pairwise_u16x8(u16x8_extadd_pairwise_u8x16(sums))
        }
    }

    #[cfg(target_feature = "relaxed-simd")]
    short_dot! {
        /// The relaxed product is exact everywhere while `b` stays below 128.
        RelaxedNibbles(Simd128, v128) {
            const UNSIGNED_B: bool = true;
            const B_BITS: u32 = 4;
        }
        fn dot_short(sums: v128, a: v128, b: v128) -> v128 {
            i16x8_add(sums, i16x8_relaxed_dot_i8x16_i7x16(a, b))
        }
        fn widen_sums(sums: v128) -> v128 { i32x4_extadd_pairwise_i16x8(sums) }
    }

    impl Narrow for Simd128 {
        #[cfg(not(target_feature = "relaxed-simd"))]
        type Nibbles = crate::simd::dot::Simd128Pairs;
        #[cfg(target_feature = "relaxed-simd")]
        type Nibbles = RelaxedNibbles;
        type Bits = Simd128Bits;
    }
}
