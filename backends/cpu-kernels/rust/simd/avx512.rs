use super::Simd;
use super::x86::*;

/// 512-bit vectors, with VNNI, VPOPCNTDQ and VBMI: Ice Lake, Zen 4 and later.
#[derive(Clone, Copy)]
pub struct Avx512;

#[cfg(feature = "model")]
use super::avx2::with_avx2 as with_avx512;

#[cfg(not(feature = "model"))]
#[target_feature(enable = "avx2,fma,f16c,bmi1,bmi2,popcnt")]
#[target_feature(enable = "avx512f,avx512bw,avx512dq,avx512vl")]
#[target_feature(enable = "avx512vnni,avx512vpopcntdq,avx512vbmi")]
#[inline(never)]
fn with_avx512<R>(work: impl FnOnce() -> R) -> R {
    call_copied!(work)
}

type F = __m512;
type I = __m512i;
type Mask = __mmask16;

impl Avx512 {
    /// Word `i` of each 128 bits goes to the `i`-th 128 bits.
    #[inline(always)]
    pub unsafe fn deal_words(words: __m512i) -> __m512i {
        const SOURCES: [i32; 16] = [0, 4, 8, 12, 1, 5, 9, 13, 2, 6, 10, 14, 3, 7, 11, 15];
        _mm512_permutexvar_epi32(Self::load_i(SOURCES.as_ptr()), words)
    }

    /// Makes words of a byte from each vector. Each 16 bytes of result `i` come from bytes `4 i`
    /// to `4 i + 3` of the same 16.
    #[inline(always)]
    pub unsafe fn zip_bytes([a, b, c, d]: [I; 4]) -> [I; 4] {
        let (ab, cd) = (_mm512_unpacklo_epi8(a, b), _mm512_unpacklo_epi8(c, d));
        let (later_ab, later_cd) = (_mm512_unpackhi_epi8(a, b), _mm512_unpackhi_epi8(c, d));
        [
            _mm512_unpacklo_epi16(ab, cd),
            _mm512_unpackhi_epi16(ab, cd),
            _mm512_unpacklo_epi16(later_ab, later_cd),
            _mm512_unpackhi_epi16(later_ab, later_cd),
        ]
    }

    /// Transposes 4 x 4 parts of 16 bytes.
    #[inline(always)]
    pub unsafe fn transpose_quads([a, b, c, d]: [I; 4]) -> [I; 4] {
        let ([even_ab, odd_ab], [even_cd, odd_cd]) = (unzip_quads(a, b), unzip_quads(c, d));
        let [first, third] = unzip_quads(even_ab, even_cd);
        let [second, fourth] = unzip_quads(odd_ab, odd_cd);
        [first, second, third, fourth]
    }
}

/// The even 128 bits of `a` and then `b`, and their odd ones.
#[inline(always)]
unsafe fn unzip_quads(a: I, b: I) -> [I; 2] {
    const EVEN: [i32; 16] = [0, 1, 2, 3, 8, 9, 10, 11, 16, 17, 18, 19, 24, 25, 26, 27];
    let even = Avx512::load_i(EVEN.as_ptr());
    let odd = Avx512::add_i(even, Avx512::splat_i(4));
    [_mm512_permutex2var_epi32(a, even, b), _mm512_permutex2var_epi32(a, odd, b)]
}

impl Simd for Avx512 {
    const LANES: usize = 16;
    const REGISTERS: usize = 32;
    type F = F;
    type I = I;
    type Mask = Mask;
    type Plain = Self;

    #[inline(always)]
    fn vectorize<R>(work: impl FnOnce() -> R) -> R {
        unsafe { with_avx512(work) }
    }

    intrinsics! {
        fn splat(x: f32) -> F { _mm512_set1_ps(x) }
        unsafe fn load(from: *const f32) -> F { _mm512_loadu_ps(from) }
        unsafe fn store(to: *mut f32, a: F) { _mm512_storeu_ps(to, a) }
        fn add(a: F, b: F) -> F { _mm512_add_ps(a, b) }
        fn sub(a: F, b: F) -> F { _mm512_sub_ps(a, b) }
        fn mul(a: F, b: F) -> F { _mm512_mul_ps(a, b) }
        fn div(a: F, b: F) -> F { _mm512_div_ps(a, b) }
        fn sqrt(a: F) -> F { _mm512_sqrt_ps(a) }
        fn mul_add(a: F, b: F, c: F) -> F { _mm512_fmadd_ps(a, b, c) }
        fn neg_mul_add(a: F, b: F, c: F) -> F { _mm512_fnmadd_ps(a, b, c) }
        fn min(a: F, b: F) -> F { _mm512_min_ps(a, b) }
        fn max(a: F, b: F) -> F { _mm512_max_ps(a, b) }
        fn abs(a: F) -> F { _mm512_abs_ps(a) }
        fn round(a: F) -> F { _mm512_roundscale_ps::<{ _MM_FROUND_NO_EXC }>(a) }
        fn floor(a: F) -> F {
            _mm512_roundscale_ps::<{ _MM_FROUND_TO_NEG_INF | _MM_FROUND_NO_EXC }>(a)
        }
        fn lt(a: F, b: F) -> Mask { _mm512_cmp_ps_mask::<_CMP_LT_OQ>(a, b) }
        fn le(a: F, b: F) -> Mask { _mm512_cmp_ps_mask::<_CMP_LE_OQ>(a, b) }
        fn eq(a: F, b: F) -> Mask { _mm512_cmp_ps_mask::<_CMP_EQ_OQ>(a, b) }
        fn select(mask: Mask, yes: F, no: F) -> F { _mm512_mask_blend_ps(mask, no, yes) }
        fn any(mask: Mask) -> bool { mask != 0 }
        fn reduce_sum(a: F) -> f32 { _mm512_reduce_add_ps(a) }
        fn reduce_min(a: F) -> f32 { _mm512_reduce_min_ps(a) }
        fn reduce_max(a: F) -> f32 { _mm512_reduce_max_ps(a) }

        fn to_bits(a: F) -> I { _mm512_castps_si512(a) }
        fn from_bits(a: I) -> F { _mm512_castsi512_ps(a) }
        fn to_f32(a: I) -> F { _mm512_cvtepi32_ps(a) }
        fn round_to_i32(a: F) -> I { _mm512_cvtps_epi32(a) }
        fn trunc_to_i32(a: F) -> I { _mm512_cvttps_epi32(a) }

        fn splat_i(x: i32) -> I { _mm512_set1_epi32(x) }
        unsafe fn load_i(from: *const i32) -> I { _mm512_loadu_si512(from.cast()) }
        unsafe fn store_i(to: *mut i32, a: I) { _mm512_storeu_si512(to.cast(), a) }
        fn add_i(a: I, b: I) -> I { _mm512_add_epi32(a, b) }
        fn sub_i(a: I, b: I) -> I { _mm512_sub_epi32(a, b) }
        fn mul_i(a: I, b: I) -> I { _mm512_mullo_epi32(a, b) }
        fn min_i(a: I, b: I) -> I { _mm512_min_epi32(a, b) }
        fn max_i(a: I, b: I) -> I { _mm512_max_epi32(a, b) }
        fn and(a: I, b: I) -> I { _mm512_and_si512(a, b) }
        fn or(a: I, b: I) -> I { _mm512_or_si512(a, b) }
        fn xor(a: I, b: I) -> I { _mm512_xor_si512(a, b) }
        fn shl(a: I, count: u32) -> I { _mm512_sll_epi32(a, _mm_cvtsi32_si128(count as i32)) }
        fn shr(a: I, count: u32) -> I { _mm512_srl_epi32(a, _mm_cvtsi32_si128(count as i32)) }
        fn sar(a: I, count: u32) -> I { _mm512_sra_epi32(a, _mm_cvtsi32_si128(count as i32)) }
        fn eq_i(a: I, b: I) -> Mask { _mm512_cmpeq_epi32_mask(a, b) }
        fn lt_i(a: I, b: I) -> Mask { _mm512_cmplt_epi32_mask(a, b) }
        fn select_i(mask: Mask, yes: I, no: I) -> I { _mm512_mask_blend_epi32(mask, no, yes) }
        fn reduce_sum_i(a: I) -> i32 { _mm512_reduce_add_epi32(a) }
        fn reduce_max_i(a: I) -> i32 { _mm512_reduce_max_epi32(a) }
        fn deinterleave(a: I, b: I) -> [I; 2] {
            let even = Self::shl(Self::lane_indices(), 1);
            let odd = Self::add_i(even, Self::splat_i(1));
            [_mm512_permutex2var_epi32(a, even, b), _mm512_permutex2var_epi32(a, odd, b)]
        }
        fn permute(a: F, indices: I) -> F {
            Self::from_bits(_mm512_permutexvar_epi32(indices, Self::to_bits(a)))
        }

        unsafe fn load_i8(from: *const i8) -> I {
            _mm512_cvtepi8_epi32(_mm_loadu_si128(from.cast()))
        }
        unsafe fn load_u8(from: *const u8) -> I {
            _mm512_cvtepu8_epi32(_mm_loadu_si128(from.cast()))
        }
        unsafe fn load_u16(from: *const u16) -> I {
            _mm512_cvtepu16_epi32(_mm256_loadu_si256(from.cast()))
        }
        unsafe fn load_f16(from: *const u16) -> F {
            _mm512_cvtph_ps(_mm256_loadu_si256(from.cast()))
        }
        unsafe fn store_i8(to: *mut i8, a: I) { Self::store_u8(to.cast(), a) }
        unsafe fn store_u8(to: *mut u8, a: I) {
            _mm_storeu_si128(to.cast(), _mm512_cvtepi32_epi8(a))
        }
        unsafe fn store_u16(to: *mut u16, a: I) {
            _mm256_storeu_si256(to.cast(), _mm512_cvtepi32_epi16(a))
        }
        unsafe fn store_f16(to: *mut u16, a: F) {
            _mm256_storeu_si256(to.cast(), _mm512_cvtps_ph::<{ _MM_FROUND_NO_EXC }>(a))
        }
        fn first_lanes(count: usize) -> Mask { ((1u32 << count) - 1) as Mask }
        unsafe fn load_partial(from: *const f32, count: usize) -> F {
            _mm512_maskz_loadu_ps(Self::first_lanes(count), from)
        }
        unsafe fn store_partial(to: *mut f32, a: F, count: usize) {
            _mm512_mask_storeu_ps(to, Self::first_lanes(count), a)
        }
    }
}
