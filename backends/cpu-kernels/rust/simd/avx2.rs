use super::Simd;
use super::x86::*;

/// 256-bit vectors, with or without the dot products of AVX-VNNI.
#[derive(Clone, Copy)]
pub struct Ymm<const VNNI: bool>;
pub type Avx2 = Ymm<false>;
pub type AvxVnni = Ymm<true>;

#[target_feature(enable = "avx2,fma,f16c,bmi1,bmi2,popcnt")]
#[inline(never)]
pub(super) fn with_avx2<R>(work: impl FnOnce() -> R) -> R {
    call_copied!(work)
}

#[target_feature(enable = "avx2,fma,f16c,bmi1,bmi2,popcnt,avxvnni")]
#[inline(never)]
fn with_vnni<R>(work: impl FnOnce() -> R) -> R {
    call_copied!(work)
}

/// Folds eight f32 lanes into the lowest.
macro_rules! fold {
    ($combine:expr, $a:expr) => {{
        let a = $combine($a, _mm256_permute2f128_ps::<1>($a, $a));
        let a = $combine(a, _mm256_permute_ps::<0b01_00_11_10>(a));
        _mm256_cvtss_f32($combine(a, _mm256_permute_ps::<0b10_11_00_01>(a)))
    }};
}

/// Folds eight i32 lanes into the lowest.
macro_rules! fold_i {
    ($combine:expr, $a:expr) => {{
        let a = $combine(_mm256_castsi256_si128($a), _mm256_extracti128_si256::<1>($a));
        let a = $combine(a, _mm_shuffle_epi32::<0b01_00_11_10>(a));
        _mm_cvtsi128_si32($combine(a, _mm_shuffle_epi32::<0b10_11_00_01>(a)))
    }};
}

#[inline(always)]
unsafe fn to_i16(a: __m256i) -> __m128i {
    _mm_packs_epi32(_mm256_castsi256_si128(a), _mm256_extracti128_si256::<1>(a))
}

type F = __m256;
type I = __m256i;

impl<const VNNI: bool> Simd for Ymm<VNNI> {
    const LANES: usize = 8;
    const REGISTERS: usize = 16;
    type F = F;
    type I = I;
    type Mask = F;
    type Plain = Avx2;

    #[inline(always)]
    fn vectorize<R>(work: impl FnOnce() -> R) -> R {
        unsafe {
            if const { VNNI && !cfg!(feature = "model") } {
                with_vnni(work)
            } else {
                with_avx2(work)
            }
        }
    }

    intrinsics! {
        fn splat(x: f32) -> F { _mm256_set1_ps(x) }
        unsafe fn load(from: *const f32) -> F { _mm256_loadu_ps(from) }
        unsafe fn store(to: *mut f32, a: F) { _mm256_storeu_ps(to, a) }
        fn add(a: F, b: F) -> F { _mm256_add_ps(a, b) }
        fn sub(a: F, b: F) -> F { _mm256_sub_ps(a, b) }
        fn mul(a: F, b: F) -> F { _mm256_mul_ps(a, b) }
        fn div(a: F, b: F) -> F { _mm256_div_ps(a, b) }
        fn sqrt(a: F) -> F { _mm256_sqrt_ps(a) }
        fn mul_add(a: F, b: F, c: F) -> F { _mm256_fmadd_ps(a, b, c) }
        fn neg_mul_add(a: F, b: F, c: F) -> F { _mm256_fnmadd_ps(a, b, c) }
        fn min(a: F, b: F) -> F { _mm256_min_ps(a, b) }
        fn max(a: F, b: F) -> F { _mm256_max_ps(a, b) }
        fn abs(a: F) -> F { _mm256_andnot_ps(_mm256_set1_ps(-0.0), a) }
        fn round(a: F) -> F { _mm256_round_ps::<{ _MM_FROUND_NO_EXC }>(a) }
        fn floor(a: F) -> F { _mm256_floor_ps(a) }
        fn lt(a: F, b: F) -> F { _mm256_cmp_ps::<_CMP_LT_OQ>(a, b) }
        fn le(a: F, b: F) -> F { _mm256_cmp_ps::<_CMP_LE_OQ>(a, b) }
        fn eq(a: F, b: F) -> F { _mm256_cmp_ps::<_CMP_EQ_OQ>(a, b) }
        fn select(mask: F, yes: F, no: F) -> F { _mm256_blendv_ps(no, yes, mask) }
        fn any(mask: F) -> bool { _mm256_movemask_ps(mask) != 0 }
        fn reduce_sum(a: F) -> f32 { fold!(_mm256_add_ps, a) }
        fn reduce_min(a: F) -> f32 { fold!(_mm256_min_ps, a) }
        fn reduce_max(a: F) -> f32 { fold!(_mm256_max_ps, a) }

        fn to_bits(a: F) -> I { _mm256_castps_si256(a) }
        fn from_bits(a: I) -> F { _mm256_castsi256_ps(a) }
        fn to_f32(a: I) -> F { _mm256_cvtepi32_ps(a) }
        fn round_to_i32(a: F) -> I { _mm256_cvtps_epi32(a) }
        fn trunc_to_i32(a: F) -> I { _mm256_cvttps_epi32(a) }

        fn splat_i(x: i32) -> I { _mm256_set1_epi32(x) }
        unsafe fn load_i(from: *const i32) -> I { _mm256_loadu_si256(from.cast()) }
        unsafe fn store_i(to: *mut i32, a: I) { _mm256_storeu_si256(to.cast(), a) }
        fn add_i(a: I, b: I) -> I { _mm256_add_epi32(a, b) }
        fn sub_i(a: I, b: I) -> I { _mm256_sub_epi32(a, b) }
        fn mul_i(a: I, b: I) -> I { _mm256_mullo_epi32(a, b) }
        fn min_i(a: I, b: I) -> I { _mm256_min_epi32(a, b) }
        fn max_i(a: I, b: I) -> I { _mm256_max_epi32(a, b) }
        fn and(a: I, b: I) -> I { _mm256_and_si256(a, b) }
        fn or(a: I, b: I) -> I { _mm256_or_si256(a, b) }
        fn xor(a: I, b: I) -> I { _mm256_xor_si256(a, b) }
        fn shl(a: I, count: u32) -> I { _mm256_sll_epi32(a, _mm_cvtsi32_si128(count as i32)) }
        fn shr(a: I, count: u32) -> I { _mm256_srl_epi32(a, _mm_cvtsi32_si128(count as i32)) }
        fn sar(a: I, count: u32) -> I { _mm256_sra_epi32(a, _mm_cvtsi32_si128(count as i32)) }
        fn eq_i(a: I, b: I) -> F { Self::from_bits(_mm256_cmpeq_epi32(a, b)) }
        fn lt_i(a: I, b: I) -> F { Self::from_bits(_mm256_cmpgt_epi32(b, a)) }
        fn select_i(mask: F, yes: I, no: I) -> I {
            Self::to_bits(Self::select(mask, Self::from_bits(yes), Self::from_bits(no)))
        }
        fn reduce_sum_i(a: I) -> i32 { fold_i!(_mm_add_epi32, a) }
        fn reduce_max_i(a: I) -> i32 { fold_i!(_mm_max_epi32, a) }
        fn deinterleave(a: I, b: I) -> [I; 2] {
            let (a, b) = (Self::from_bits(a), Self::from_bits(b));
            let even = Self::to_bits(_mm256_shuffle_ps::<0b10_00_10_00>(a, b));
            let odd = Self::to_bits(_mm256_shuffle_ps::<0b11_01_11_01>(a, b));
            const IN_ORDER: i32 = 0b11_01_10_00;
            [_mm256_permute4x64_epi64::<IN_ORDER>(even), _mm256_permute4x64_epi64::<IN_ORDER>(odd)]
        }
        fn permute(a: F, indices: I) -> F { _mm256_permutevar8x32_ps(a, indices) }

        unsafe fn load_i8(from: *const i8) -> I { _mm256_cvtepi8_epi32(_mm_loadu_si64(from.cast())) }
        unsafe fn load_u8(from: *const u8) -> I { _mm256_cvtepu8_epi32(_mm_loadu_si64(from)) }
        unsafe fn load_u16(from: *const u16) -> I {
            _mm256_cvtepu16_epi32(_mm_loadu_si128(from.cast()))
        }
        unsafe fn load_f16(from: *const u16) -> F { _mm256_cvtph_ps(_mm_loadu_si128(from.cast())) }
        unsafe fn store_i8(to: *mut i8, a: I) {
            _mm_storeu_si64(to.cast(), _mm_packs_epi16(to_i16(a), to_i16(a)))
        }
        unsafe fn store_u8(to: *mut u8, a: I) {
            _mm_storeu_si64(to, _mm_packus_epi16(to_i16(a), to_i16(a)))
        }
        unsafe fn store_u16(to: *mut u16, a: I) {
            let high = _mm256_extracti128_si256::<1>(a);
            _mm_storeu_si128(to.cast(), _mm_packus_epi32(_mm256_castsi256_si128(a), high))
        }
        unsafe fn store_f16(to: *mut u16, a: F) {
            _mm_storeu_si128(to.cast(), _mm256_cvtps_ph::<_MM_FROUND_TO_NEAREST_INT>(a))
        }
        unsafe fn load_partial(from: *const f32, count: usize) -> F {
            _mm256_maskload_ps(from, Self::to_bits(Self::first_lanes(count)))
        }
        unsafe fn store_partial(to: *mut f32, a: F, count: usize) {
            _mm256_maskstore_ps(to, Self::to_bits(Self::first_lanes(count)), a)
        }
    }
}
