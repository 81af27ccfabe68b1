//! Stands in for `x86.rs` in tests: the AVX-512 and AVX-VNNI intrinsics that kernels use, made of
//! AVX2 and scalar code. An intrinsic that is missing here stays the real one, and stops the test
//! with an illegal instruction on a processor that lacks it.
pub use core::arch::x86_64::*;
use std::array::from_fn;

/// The same bits as another type.
#[inline(always)]
fn cast<A, B>(value: A) -> B {
    const { assert!(size_of::<A>() == size_of::<B>()) };
    unsafe { std::mem::transmute_copy(&value) }
}

/// One of the two halves of an argument. A number is the same for both.
trait Halve: Copy {
    type Half: Copy;
    fn half(self, index: usize) -> Self::Half;
}

macro_rules! halve {
    ($($whole:ty => $half:ty),*; $($number:ty),*) => {
        $(impl Halve for $whole {
            type Half = $half;
            fn half(self, index: usize) -> $half {
                cast::<_, [$half; 2]>(self)[index]
            }
        })*
        $(impl Halve for $number {
            type Half = Self;
            fn half(self, _: usize) -> Self {
                self
            }
        })*
    };
}
halve!(F => __m256, I => __m256i, __m256i => __m128i; f32, i32);

type F = __m512;
type I = __m512i;

/// Instructions that do to each half of a vector what an AVX2 instruction does.
macro_rules! by_halves {
    ($($arguments:tt -> $out:ty { $($name:ident $(<$immediate:ident: $kind:ty>)? = $narrow:expr,)* })*) => {
        $($(by_halves!(@one $name [$($immediate: $kind)?] $arguments $out, $narrow);)*)*
    };
    (@one $name:ident [$($immediate:ident: $kind:ty)?] ($($arg:ident: $type:ty),*) $out:ty, $narrow:expr) => {
        #[target_feature(enable = "avx2,fma,f16c")]
        #[inline(never)]
        pub unsafe fn $name$(<const $immediate: $kind>)?($($arg: $type),*) -> $out {
            cast([$narrow($($arg.half(0)),*), $narrow($($arg.half(1)),*)])
        }
    };
}

by_halves! {
    (x: f32) -> F { _mm512_set1_ps = _mm256_set1_ps, }
    (x: i32) -> I { _mm512_set1_epi32 = _mm256_set1_epi32, }
    (a: F) -> F {
        _mm512_sqrt_ps = _mm256_sqrt_ps,
        _mm512_abs_ps = |a| _mm256_andnot_ps(_mm256_set1_ps(-0.0), a),
        // This refuses to compile with a scale, which is in the high bits.
        _mm512_roundscale_ps<MODE: i32> = _mm256_round_ps::<MODE>,
    }
    (a: F, b: F) -> F {
        _mm512_add_ps = _mm256_add_ps,
        _mm512_sub_ps = _mm256_sub_ps,
        _mm512_mul_ps = _mm256_mul_ps,
        _mm512_div_ps = _mm256_div_ps,
        _mm512_min_ps = _mm256_min_ps,
        _mm512_max_ps = _mm256_max_ps,
    }
    (a: F, b: F, c: F) -> F {
        _mm512_fmadd_ps = _mm256_fmadd_ps,
        _mm512_fnmadd_ps = _mm256_fnmadd_ps,
    }
    (a: F) -> I {
        _mm512_castps_si512 = _mm256_castps_si256,
        _mm512_cvtps_epi32 = _mm256_cvtps_epi32,
        _mm512_cvttps_epi32 = _mm256_cvttps_epi32,
    }
    (a: I) -> F {
        _mm512_castsi512_ps = _mm256_castsi256_ps,
        _mm512_cvtepi32_ps = _mm256_cvtepi32_ps,
    }
    (a: I, b: I) -> I {
        _mm512_add_epi32 = _mm256_add_epi32,
        _mm512_sub_epi32 = _mm256_sub_epi32,
        _mm512_mullo_epi32 = _mm256_mullo_epi32,
        _mm512_min_epi32 = _mm256_min_epi32,
        _mm512_max_epi32 = _mm256_max_epi32,
        _mm512_min_epu32 = _mm256_min_epu32,
        _mm512_max_epu32 = _mm256_max_epu32,
        _mm512_min_epu8 = _mm256_min_epu8,
        _mm512_max_epu8 = _mm256_max_epu8,
        _mm512_srlv_epi32 = _mm256_srlv_epi32,
        _mm512_add_epi8 = _mm256_add_epi8,
        _mm512_sub_epi8 = _mm256_sub_epi8,
        _mm512_packs_epi32 = _mm256_packs_epi32,
        _mm512_packs_epi16 = _mm256_packs_epi16,
        _mm512_packus_epi16 = _mm256_packus_epi16,
        _mm512_unpacklo_epi8 = _mm256_unpacklo_epi8,
        _mm512_unpackhi_epi8 = _mm256_unpackhi_epi8,
        _mm512_unpacklo_epi16 = _mm256_unpacklo_epi16,
        _mm512_unpackhi_epi16 = _mm256_unpackhi_epi16,
        _mm512_unpacklo_epi32 = _mm256_unpacklo_epi32,
        _mm512_unpackhi_epi32 = _mm256_unpackhi_epi32,
        _mm512_unpacklo_epi64 = _mm256_unpacklo_epi64,
        _mm512_unpackhi_epi64 = _mm256_unpackhi_epi64,
        _mm512_shuffle_epi8 = _mm256_shuffle_epi8,
        _mm512_and_si512 = _mm256_and_si256,
        _mm512_or_si512 = _mm256_or_si256,
        _mm512_xor_si512 = _mm256_xor_si256,
        _mm512_maddubs_epi16 = _mm256_maddubs_epi16,
    }
    (sums: I, a: I, b: I) -> I {
        _mm512_dpbusd_epi32 = _mm256_dpbusd_avx_epi32,
        _mm512_dpwssd_epi32 = _mm256_dpwssd_avx_epi32,
    }
    (a: __m256i) -> I {
        _mm512_cvtepi8_epi16 = _mm256_cvtepi8_epi16,
        _mm512_cvtepu8_epi16 = _mm256_cvtepu8_epi16,
        _mm512_cvtepu16_epi32 = _mm256_cvtepu16_epi32,
    }
    (a: __m256i) -> F { _mm512_cvtph_ps = _mm256_cvtph_ps, }
}

/// Instructions that are spelled out lane by lane.
macro_rules! by_lanes {
    ($(fn $name:ident $(<$immediate:ident: $kind:ty>)? ($($arg:ident: $type:ty),*) $(-> $out:ty)? $body:block)*) => {$(
        #[target_feature(enable = "avx2,fma,f16c")]
        #[inline(never)]
        pub unsafe fn $name$(<const $immediate: $kind>)?($($arg: $type),*) $(-> $out)? $body
    )*};
}

fn floats(a: F) -> [f32; 16] {
    cast(a)
}

fn ints(a: I) -> [i32; 16] {
    cast(a)
}

fn bytes(a: I) -> [u8; 64] {
    cast(a)
}

fn mask_of(lane: impl Fn(usize) -> bool) -> u16 {
    (0..16).map(|i| u16::from(lane(i)) << i).sum()
}

fn is_set(mask: impl Into<u64>, lane: usize) -> bool {
    mask.into() >> lane & 1 == 1
}

/// Combines the two halves, again and again, as the compiler's reductions do.
fn fold<T: Copy>(mut lanes: [T; 16], combine: impl Fn(T, T) -> T) -> T {
    for width in [8, 4, 2, 1] {
        (0..width).for_each(|i| lanes[i] = combine(lanes[i], lanes[i + width]));
    }
    lanes[0]
}

by_lanes! {
    fn _mm512_popcnt_epi32(a: I) -> I { cast(cast::<_, [u32; 16]>(a).map(u32::count_ones)) }
    fn _mm512_rcp14_ps(a: F) -> F {
        // No more exact than the instruction has to be.
        cast(floats(a).map(|x| f32::from_bits((1.0 / x).to_bits() & !0x1ff)))
    }
    fn _mm512_loadu_ps(from: *const f32) -> F { from.cast::<F>().read_unaligned() }
    fn _mm512_loadu_si512(from: *const I) -> I { from.read_unaligned() }
    fn _mm512_stream_ps(to: *mut f32, a: F) {
        assert!(to.cast::<F>().is_aligned());
        to.cast::<F>().write(a)
    }
    fn _mm512_storeu_ps(to: *mut f32, a: F) { to.cast::<F>().write_unaligned(a) }
    fn _mm512_storeu_si512(to: *mut I, a: I) { to.write_unaligned(a) }
    fn _mm512_maskz_loadu_ps(mask: u16, from: *const f32) -> F {
        cast(from_fn::<_, 16, _>(|i| if is_set(mask, i) { *from.add(i) } else { 0.0 }))
    }
    fn _mm512_mask_storeu_ps(to: *mut f32, mask: u16, a: F) {
        (0..16).filter(|&i| is_set(mask, i)).for_each(|i| *to.add(i) = floats(a)[i])
    }

    fn _mm512_cmp_ps_mask<TEST: i32>(a: F, b: F) -> u16 {
        let half = |i| _mm256_movemask_ps(_mm256_cmp_ps::<TEST>(a.half(i), b.half(i))) as u16;
        half(0) | half(1) << 8
    }
    fn _mm512_cmpeq_epi32_mask(a: I, b: I) -> u16 { mask_of(|i| ints(a)[i] == ints(b)[i]) }
    fn _mm512_cmplt_epi32_mask(a: I, b: I) -> u16 { mask_of(|i| ints(a)[i] < ints(b)[i]) }
    fn _mm512_mask_blend_epi32(mask: u16, no: I, yes: I) -> I {
        cast(from_fn::<_, 16, _>(|i| ints(if is_set(mask, i) { yes } else { no })[i]))
    }
    fn _mm512_mask_blend_ps(mask: u16, no: F, yes: F) -> F {
        cast(_mm512_mask_blend_epi32(mask, cast(no), cast(yes)))
    }

    fn _mm512_cmpgt_epi16_mask(a: I, b: I) -> u32 {
        let (a, b) = (cast::<_, [i16; 32]>(a), cast::<_, [i16; 32]>(b));
        (0..32).map(|i| u32::from(a[i] > b[i]) << i).sum()
    }
    fn _mm512_movm_epi16(mask: u32) -> I {
        cast(from_fn::<_, 32, _>(|i| -i16::from(is_set(mask, i))))
    }
    fn _mm512_movepi8_mask(a: I) -> u64 { (0..64).map(|i| u64::from(bytes(a)[i] >> 7) << i).sum() }

    fn _mm512_broadcast_i32x4(a: __m128i) -> I { cast([a; 4]) }
    fn _mm512_broadcast_i64x4(a: __m256i) -> I { cast([a; 2]) }
    fn _mm512_permutexvar_epi8(indices: I, a: I) -> I {
        cast(bytes(indices).map(|i| bytes(a)[i as usize & 63]))
    }
    fn _mm512_permutexvar_epi32(indices: I, a: I) -> I {
        cast(ints(indices).map(|i| ints(a)[i as usize & 15]))
    }
    fn _mm512_permutex2var_epi32(a: I, indices: I, b: I) -> I {
        cast(ints(indices).map(|i| ints(if i & 16 == 0 { a } else { b })[i as usize & 15]))
    }
    fn _mm512_permutex2var_epi64(a: I, indices: I, b: I) -> I {
        let longs = cast::<I, [i64; 8]>;
        cast(longs(indices).map(|i| longs(if i & 8 == 0 { a } else { b })[i as usize & 7]))
    }
    fn _mm512_i32gather_epi32<SCALE: i32>(indices: I, from: *const i32) -> I {
        cast(ints(indices).map(|i| from.byte_offset(i as isize * SCALE as isize).read_unaligned()))
    }

    fn _mm512_sll_epi32(a: I, n: __m128i) -> I { cast([0, 1].map(|i| _mm256_sll_epi32(a.half(i), n))) }
    fn _mm512_srl_epi32(a: I, n: __m128i) -> I { cast([0, 1].map(|i| _mm256_srl_epi32(a.half(i), n))) }
    fn _mm512_sra_epi32(a: I, n: __m128i) -> I { cast([0, 1].map(|i| _mm256_sra_epi32(a.half(i), n))) }

    fn _mm512_cvtepi8_epi32(a: __m128i) -> I { cast(cast::<_, [i8; 16]>(a).map(i32::from)) }
    fn _mm512_cvtepu8_epi32(a: __m128i) -> I { cast(cast::<_, [u8; 16]>(a).map(i32::from)) }
    fn _mm512_cvtepi32_epi8(a: I) -> __m128i { cast(ints(a).map(|lane| lane as i8)) }
    fn _mm512_cvtepi32_epi16(a: I) -> __m256i { cast(ints(a).map(|lane| lane as i16)) }
    fn _mm512_cvtps_ph<MODE: i32>(a: F) -> __m256i {
        assert_eq!(MODE & 7, _MM_FROUND_TO_NEAREST_INT);
        cast([0, 1].map(|i| _mm256_cvtps_ph::<_MM_FROUND_TO_NEAREST_INT>(a.half(i))))
    }

    fn _mm512_reduce_add_ps(a: F) -> f32 { fold(floats(a), |a, b| a + b) }
    fn _mm512_reduce_min_ps(a: F) -> f32 { fold(floats(a), |a, b| if a < b { a } else { b }) }
    fn _mm512_reduce_max_ps(a: F) -> f32 { fold(floats(a), |a, b| if a > b { a } else { b }) }
    fn _mm512_reduce_add_epi32(a: I) -> i32 { fold(ints(a), i32::wrapping_add) }
    fn _mm512_reduce_max_epi32(a: I) -> i32 { fold(ints(a), i32::max) }

    fn vdpbf16ps(sums: I, a: I, b: I) -> I {
        let flushed = |x: f32| if x.is_subnormal() { 0f32.copysign(x) } else { x };
        let at = |words: I, i: usize| flushed(cast(u32::from(cast::<_, [u16; 32]>(words)[i]) << 16));
        let add = |sum: f32, i: usize| flushed(at(a, i).mul_add(at(b, i), flushed(sum)));
        cast(from_fn::<_, 16, _>(|i| add(add(floats(cast(sums))[i], 2 * i + 1), 2 * i)))
    }
    fn _mm256_dpwssd_avx_epi32(sums: __m256i, a: __m256i, b: __m256i) -> __m256i {
        _mm256_add_epi32(sums, _mm256_madd_epi16(a, b))
    }
    fn _mm256_dpbusd_avx_epi32(sums: __m256i, a: __m256i, b: __m256i) -> __m256i {
        let (a, b) = (cast::<_, [u8; 32]>(a), cast::<_, [i8; 32]>(b));
        let dot = |i| (4 * i..4 * i + 4).map(|j| i32::from(a[j]) * i32::from(b[j])).sum::<i32>();
        _mm256_add_epi32(sums, cast(from_fn::<_, 8, _>(dot)))
    }
}
