//! Integer dot products. Each 32-bit lane, a word, holds codes that are neighbours on the summed
//! axis: four bytes where the level sums those exactly, and otherwise two i16.
use super::Simd;
use std::marker::PhantomData;

/// The integer vector of a [`Dot`].
pub type Words<D> = <<D as Dot>::Simd as Simd>::I;

pub trait Dot: Copy + Send + Sync + 'static {
    type Simd: Simd;
    /// Codes in a word: 2 or 4.
    const CODES: usize;
    /// Whether the codes are floats, one f32 or two bf16, and the sums f32.
    const FLOAT: bool = false;
    /// Whether the instruction reads the bytes of `b` as unsigned. Signed codes then go in with
    /// their top bit flipped, which adds 128 times the sum of `a` to the result.
    const UNSIGNED_B: bool;
    /// The widest codes in `b`. Narrower unsigned ones are raised by half their own range.
    const B_BITS: u32 = 8;
    /// If more than 1, each byte holds so many one-bit codes.
    const BITS_IN_BYTE: usize = 1;
    /// Whether runs of products are faster by `dot_short`.
    const SHORT_SUMS: bool = false;
    /// Whether products are exact only once the `excess` is taken out of `a`.
    const CLIPS_A: bool = false;
    /// Whether tiles take two words at a time, by `dot_pair`. Each packed row and panel then ends in
    /// a spare word, which `finish_row` and `finish_panel` fill for `first_sums`.
    const TAKES_PAIRS: bool = false;

    /// Adds to each lane of `sums` the products of that word's codes. Nothing saturates.
    fn dot(sums: Words<Self>, a: Words<Self>, b: Words<Self>) -> Words<Self>;

    /// As `dot`, into sums that are narrower than a lane and so overflow soon.
    #[inline(always)]
    fn dot_short(sums: Words<Self>, a: Words<Self>, b: Words<Self>) -> Words<Self> {
        Self::dot(sums, a, b)
    }

    /// Adds up the short sums in each lane.
    #[inline(always)]
    fn widen_sums(sums: Words<Self>) -> Words<Self> {
        sums
    }

    /// As `dot`, with the word at `a` in every lane. Calls with one address share its load.
    #[inline(always)]
    unsafe fn dot_word(sums: Words<Self>, a: *const i32, b: Words<Self>) -> Words<Self> {
        Self::dot(sums, Self::Simd::splat_i(a.read_unaligned()), b)
    }

    /// `dot` of two words, in this row of a tile that started from `first_sums`.
    #[inline(always)]
    fn dot_pair(
        _row: usize,
        sums: Words<Self>,
        a: [Words<Self>; 2],
        b: [Words<Self>; 2],
    ) -> Words<Self> {
        Self::dot(Self::dot(sums, a[0], b[0]), a[1], b[1])
    }

    /// The spare word is the last before `stride`.
    #[inline(always)]
    unsafe fn finish_row(_words: *mut i32, _stride: usize, _vectors: usize) {}

    #[inline(always)]
    unsafe fn finish_panel(_panel: *mut i32, _vectors: usize, _words: usize) {}

    /// For a row of a tile, and the vector of columns whose first word is at `b`.
    #[inline(always)]
    unsafe fn first_sums(
        _row: usize,
        _row_end: *const i32,
        _b: *const i32,
        _words: usize,
    ) -> Words<Self> {
        Self::Simd::splat_i(0)
    }

    /// With `CLIPS_A`: the codes to take out, and a bit for each lane that has any.
    #[inline(always)]
    fn excess(_a: Words<Self>) -> (Words<Self>, u32) {
        (Self::Simd::splat_i(0), 0)
    }

    /// Makes words of `LANES * CODES` consecutive bytes.
    #[inline(always)]
    unsafe fn load_codes(from: *const i8) -> Words<Self> {
        Self::Simd::load_i(from.cast())
    }
}

/// The f32 product in the form of the integer ones: a word is one float, and so is a sum.
#[derive(Clone, Copy)]
pub struct Float<S>(PhantomData<S>);

impl<S: Simd> Dot for Float<S> {
    type Simd = S;
    const CODES: usize = 1;
    const FLOAT: bool = true;
    const UNSIGNED_B: bool = false;

    #[inline(always)]
    fn dot(sums: S::I, a: S::I, b: S::I) -> S::I {
        S::to_bits(S::mul_add(S::from_bits(a), S::from_bits(b), S::from_bits(sums)))
    }
}

/// A level's fastest products.
pub trait Dots: Simd {
    /// Exact for all i8 codes on every processor. `at_dot!` may find a faster one.
    type Full: Dot<Simd = Self>;
    /// Exact for all i8 codes in `a` and codes from 0 to 127 in `b`, which go in as they are.
    type SevenBit: Dot<Simd = Self>;
}

/// `at_dot!(level, D => expression)` evaluates the expression with `D` as the fastest [`Dot`] that
/// is exact for all i8 codes on this processor.
macro_rules! at_dot {
    ($level:expr, $dot:ident => $body:expr) => {
        at_level!($level, Level => 'chosen: {
            #[cfg(target_feature = "relaxed-simd")]
            if $crate::simd::dot::Relaxed::<true>::is_exact() {
                type $dot = $crate::simd::dot::Relaxed<true>;
                break 'chosen $body;
            } else if $crate::simd::dot::Relaxed::<false>::is_exact() {
                type $dot = $crate::simd::dot::Relaxed<false>;
                break 'chosen $body;
            }
            type $dot = <Level as $crate::simd::dot::Dots>::Full;
            break 'chosen $body;
        })
    };
}

/// Declares a [`Dot`] from its level, codes in a word, `UNSIGNED_B` and methods.
macro_rules! dot {
    ($(#[$meta:meta])* $name:ident($simd:ty, $codes:literal, $unsigned:literal) $($methods:tt)*) => {
        $(#[$meta])*
        #[derive(Clone, Copy)]
        pub struct $name;

        impl Dot for $name {
            type Simd = $simd;
            const CODES: usize = $codes;
            const UNSIGNED_B: bool = $unsigned;
            intrinsics!($($methods)*);
        }
    };
}

pub use platform::*;

#[cfg(target_arch = "x86_64")]
mod platform {
    use super::{Dot, Dots};
    use crate::simd::x86::*;
    use crate::simd::{Avx2, Avx512, AvxVnni};

    dot! {
        /// The byte product of AVX2 saturates each pair at 16 bits, so codes are widened.
        Avx2Pairs(Avx2, 2, false)
        fn dot(sums: __m256i, a: __m256i, b: __m256i) -> __m256i {
            _mm256_add_epi32(sums, _mm256_madd_epi16(a, b))
        }
        unsafe fn load_codes(from: *const i8) -> __m256i {
            _mm256_cvtepi8_epi16(_mm_loadu_si128(from.cast()))
        }
    }

    dot! {
        /// With seven bits in `b`, a pair of products fits 16 bits.
        Avx2SevenBit(Avx2, 4, true)
        fn dot(sums: __m256i, a: __m256i, b: __m256i) -> __m256i {
            let pairs = _mm256_maddubs_epi16(b, a);
            _mm256_add_epi32(sums, _mm256_madd_epi16(pairs, _mm256_set1_epi16(1)))
        }
    }

    dot! {
        Vnni256(AvxVnni, 4, true)
        fn dot(sums: __m256i, a: __m256i, b: __m256i) -> __m256i {
            _mm256_dpbusd_avx_epi32(sums, b, a)
        }
    }

    dot! {
        Vnni512(Avx512, 4, true)
        fn dot(sums: __m512i, a: __m512i, b: __m512i) -> __m512i { _mm512_dpbusd_epi32(sums, b, a) }
    }

    /// Needs AVX-512 BF16, which takes subnormal values and sums as zero.
    #[derive(Clone, Copy)]
    pub struct Bf16Pairs;

    impl Bf16Pairs {
        pub fn is_supported() -> bool {
            cfg!(feature = "model") || is_x86_feature_detected!("avx512bf16")
        }
    }

    impl Dot for Bf16Pairs {
        type Simd = Avx512;
        const CODES: usize = 2;
        const FLOAT: bool = true;
        const UNSIGNED_B: bool = false;
        intrinsics! {
            fn dot(sums: __m512i, a: __m512i, b: __m512i) -> __m512i { vdpbf16ps(sums, a, b) }
        }
    }

    impl Dots for Avx2 {
        type Full = Avx2Pairs;
        type SevenBit = Avx2SevenBit;
    }

    impl Dots for AvxVnni {
        type Full = Vnni256;
        type SevenBit = Vnni256;
    }

    impl Dots for Avx512 {
        type Full = Vnni512;
        type SevenBit = Vnni512;
    }
}

#[cfg(target_arch = "aarch64")]
mod platform {
    use super::{Dot, Dots};
    use crate::simd::Neon;
    use core::arch::aarch64::int32x4_t;
    use core::arch::asm;

    /// The intrinsic is not stable.
    #[inline]
    #[target_feature(enable = "neon,dotprod")]
    unsafe fn sdot(mut sums: int32x4_t, a: int32x4_t, b: int32x4_t) -> int32x4_t {
        asm!(
            "sdot {0:v}.4s, {1:v}.16b, {2:v}.16b",
            inout(vreg) sums, in(vreg) a, in(vreg) b,
            options(pure, nomem, nostack, preserves_flags),
        );
        sums
    }

    /// Taking the word from a lane spares a broadcast, which would occupy a vector pipe.
    #[inline]
    #[target_feature(enable = "neon,dotprod")]
    unsafe fn sdot_lane(mut sums: int32x4_t, a: f32, b: int32x4_t) -> int32x4_t {
        asm!(
            "sdot {0:v}.4s, {1:v}.16b, {2:v}.4b[0]",
            inout(vreg) sums, in(vreg) b, in(vreg) a,
            options(pure, nomem, nostack, preserves_flags),
        );
        sums
    }

    dot! {
        SignedDot(Neon, 4, false)
        fn dot(sums: int32x4_t, a: int32x4_t, b: int32x4_t) -> int32x4_t { sdot(sums, a, b) }
        unsafe fn dot_word(sums: int32x4_t, a: *const i32, b: int32x4_t) -> int32x4_t {
            sdot_lane(sums, a.cast::<f32>().read_unaligned(), b)
        }
    }

    impl Dots for Neon {
        type Full = SignedDot;
        type SevenBit = SignedDot;
    }
}

#[cfg(target_arch = "wasm32")]
mod platform {
    use super::{Dot, Dots};
    use crate::simd::Simd128;
    use crate::simd::wasm::*;

    dot! {
        Simd128Pairs(Simd128, 2, false)
        fn dot(sums: v128, a: v128, b: v128) -> v128 { i32x4_add(sums, i32x4_dot_i16x8(a, b)) }
        unsafe fn load_codes(from: *const i8) -> v128 { i16x8_load_extend_i8x8(from) }
    }

    impl Dots for Simd128 {
        type Full = Simd128Pairs;
        #[cfg(not(target_feature = "relaxed-simd"))]
        type SevenBit = Simd128Pairs;
        #[cfg(target_feature = "relaxed-simd")]
        type SevenBit = Relaxed<false>;
    }

    /// The relaxed product is defined for seven bits in `b`. What the eighth does is fixed for one
    /// engine on one processor: it is exact and unsigned with AVX-VNNI, exact and signed with Arm's
    /// dot product, and elsewhere pairs saturate or wrap.
    #[cfg(target_feature = "relaxed-simd")]
    #[derive(Clone, Copy)]
    pub struct Relaxed<const UNSIGNED: bool>;

    #[cfg(target_feature = "relaxed-simd")]
    impl<const UNSIGNED: bool> Dot for Relaxed<UNSIGNED> {
        type Simd = Simd128;
        const CODES: usize = 4;
        const UNSIGNED_B: bool = UNSIGNED;
        intrinsics! {
            fn dot(sums: v128, a: v128, b: v128) -> v128 {
                i32x4_relaxed_dot_i8x16_i7x16_add(a, b, sums)
            }
        }
    }

    #[cfg(target_feature = "relaxed-simd")]
    impl<const UNSIGNED: bool> Relaxed<UNSIGNED> {
        /// Tries the extreme codes, whose pairs overflow 16 bits under either reading.
        pub fn is_exact() -> bool {
            let words = |bytes: [u8; 4]| {
                let [a, b, c, d] = bytes.map(|byte| u32::from(byte) * 0x0101_0101);
                std::hint::black_box(u32x4(a, b, c, d))
            };
            let (a, b) = ([0x80, 0x80, 0x7f, 0x7f], [0x80, 0xff, 0x80, 0xff]);
            let read_b = |byte: u8| if UNSIGNED { byte as i32 } else { byte as i8 as i32 };
            let exact = |i: usize| 4 * (a[i] as i8 as i32) * read_b(b[i]);
            let sums = Self::dot(i32x4_splat(0), words(a), words(b));
            i32x4_all_true(i32x4_eq(sums, i32x4(exact(0), exact(1), exact(2), exact(3))))
        }
    }
}
