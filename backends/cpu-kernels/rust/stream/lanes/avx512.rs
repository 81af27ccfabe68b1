use super::{Lanes, SmallTable};
use crate::simd::x86::*;
use crate::simd::{Avx512, Simd};

type I = __m512i;

const EVEN_LANES: [i32; 16] = [0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30];
const ODD_LANES: [i32; 16] = [1, 3, 5, 7, 9, 11, 13, 15, 17, 19, 21, 23, 25, 27, 29, 31];
const ORDER_OF_TWO: [i32; 16] = [0, 1, 4, 5, 8, 9, 12, 13, 2, 3, 6, 7, 10, 11, 14, 15];

#[inline(always)]
unsafe fn vector(lanes: &[i32; 16]) -> I {
    Avx512::load_i(lanes.as_ptr())
}

/// The instruction reads one side as unsigned. So `b` is raised by 128, and that is taken off again.
#[inline(always)]
unsafe fn add_signed_products(sums: I, a: I, b: I) -> I {
    let raise = Avx512::splat_u8(128);
    let excess = _mm512_dpbusd_epi32(Avx512::splat_i(0), raise, a);
    _mm512_dpbusd_epi32(Avx512::sub_i(sums, excess), Avx512::xor(b, raise), a)
}

impl Lanes for Avx512 {
    const MULTIPLIES_BYTES: bool = true;

    #[inline(always)]
    fn dot_i8(a: I, b: I) -> I {
        unsafe { add_signed_products(Self::splat_i(0), a, b) }
    }

    #[inline(always)]
    fn weigh_four(codes: [I; 4], weights: I, signed: bool, sums: [I; 4]) -> [I; 4] {
        unsafe {
            let words = Self::zip_bytes(codes);
            if signed {
                each_vector!(k => add_signed_products(sums[k], weights, words[k]))
            } else {
                each_vector!(k => _mm512_dpbusd_epi32(sums[k], weights, words[k]))
            }
        }
    }

    #[inline(always)]
    fn order_weighed(sums: [I; 4]) -> [I; 4] {
        unsafe { Self::transpose_quads(sums) }
    }

    #[inline(always)]
    fn eight_points(points: &[[f32; 2]; 16], codes: u32, bits: usize) -> __m512 {
        unsafe {
            // Only the low four bits of each 64 count, and a smaller table repeats.
            let places =
                Self::mul_i(Self::shr(Self::lane_indices(), 1), Self::splat_i(bits as i32));
            let codes = _mm512_srlv_epi32(Self::splat_i(codes as i32), places);
            let [first, second] = [0, 8].map(|at| points[at..].as_ptr().cast());
            Self::from_bits(_mm512_permutex2var_epi64(
                Self::load_i(first),
                codes,
                Self::load_i(second),
            ))
        }
    }

    #[inline(always)]
    unsafe fn store_quads<const STRIDE: usize>(to: *mut u8, quads: I) {
        let sources = const {
            let (mut sources, mut byte) = ([0u8; 64], 0);
            while byte < 4 * STRIDE {
                sources[byte] = (byte / STRIDE * 16 + byte % STRIDE) as u8;
                byte += 1;
            }
            sources
        };
        Self::store_i(
            to.cast(),
            _mm512_permutexvar_epi8(Self::load_i(sources.as_ptr().cast()), quads),
        )
    }

    intrinsics! {
        fn min_u32(a: I, b: I) -> I { _mm512_min_epu32(a, b) }
        fn max_u32(a: I, b: I) -> I { _mm512_max_epu32(a, b) }
        fn min_u8(a: I, b: I) -> I { _mm512_min_epu8(a, b) }
        fn max_u8(a: I, b: I) -> I { _mm512_max_epu8(a, b) }
        fn sub_u8(a: I, b: I) -> I { _mm512_sub_epi8(a, b) }
        fn greater_i16(a: I, b: I) -> I { _mm512_movm_epi16(_mm512_cmpgt_epi16_mask(a, b)) }
        fn dot_i16(a: I, b: I, sums: I) -> I { _mm512_dpwssd_epi32(sums, a, b) }
        fn unzip(a: I, b: I) -> [I; 2] {
            [
                _mm512_permutex2var_epi32(a, vector(&EVEN_LANES), b),
                _mm512_permutex2var_epi32(a, vector(&ODD_LANES), b),
            ]
        }

        fn quotient(a: __m512, b: __m512) -> __m512 {
            let inverse = _mm512_rcp14_ps(b);
            let guess = Self::mul(a, inverse);
            Self::mul_add(Self::neg_mul_add(guess, b, a), inverse, guess)
        }

        fn mask_bits(masks: [u16; 4]) -> u64 { std::mem::transmute::<[u16; 4], u64>(masks) }
        fn mask_of_bits(bits: u16) -> u16 { bits }

        fn pack_i16(a: I, b: I) -> I { _mm512_packs_epi32(a, b) }
        fn pack_u8(a: I, b: I) -> I { _mm512_packus_epi16(a, b) }
        fn pack_i8(a: I, b: I) -> I { _mm512_packs_epi16(a, b) }
        fn order_two(packed: I) -> I { _mm512_permutexvar_epi32(vector(&ORDER_OF_TWO), packed) }
        fn order_four(packed: I) -> I { Self::deal_words(packed) }
        fn join_u8(a: I, bits: u32) -> I {
            let fields = Self::and(a, Self::splat_u8((1 << bits) - 1));
            _mm512_maddubs_epi16(fields, Self::splat_i16(1 | 0x100 << bits))
        }
        unsafe fn load_i8_as_i16(from: *const i8) -> I {
            _mm512_cvtepi8_epi16(_mm256_loadu_si256(from.cast()))
        }
        unsafe fn load_u8_as_i16(from: *const u8) -> I {
            _mm512_cvtepu8_epi16(_mm256_loadu_si256(from.cast()))
        }

        unsafe fn load_quads(from: *const u8, stride: usize) -> I {
            let lanes = Self::lane_indices();
            let starts = Self::add_i(
                Self::mul_i(Self::shr(lanes, 2), Self::splat_i(stride as i32)),
                Self::shl(Self::and(lanes, Self::splat_i(3)), 2),
            );
            let bytes = Self::add_i(Self::mul_i(starts, Self::splat_u8(1)), Self::splat_i(0x0302_0100));
            _mm512_permutexvar_epi8(bytes, Self::load_i(from.cast()))
        }

        fn top_bits(bytes: I) -> u64 { _mm512_movepi8_mask(bytes) }
        fn swap_lanes(a: I, gap: usize) -> I {
            _mm512_permutexvar_epi32(Self::xor(Self::lane_indices(), Self::splat_i(gap as i32)), a)
        }

        fn repeat_u8(bytes: &[u8; 16]) -> I {
            _mm512_broadcast_i32x4(_mm_loadu_si128(bytes.as_ptr().cast()))
        }
        fn shuffle_u8(table: I, indices: I) -> I { _mm512_shuffle_epi8(table, indices) }
        fn look_up(table: &SmallTable, indices: I) -> [__m512; 4] {
            // Byte k of lane j gets index 16 k + j. A permutation reads only a lane's low 4 bits.
            let lanes = Self::mul_i(Self::lane_indices(), Self::splat_u8(1));
            let dealt = _mm512_permutexvar_epi8(Self::add_i(lanes, Self::splat_i(0x3020_1000)), indices);
            let values = Self::load_i(table.values.as_ptr().cast());
            each_vector!(k => {
                Self::from_bits(_mm512_permutexvar_epi32(Self::shr(dealt, 8 * k as u32), values))
            })
        }
        fn pick(table: &[f32; 8], indices: I) -> __m512 {
            let twice = _mm512_broadcast_i64x4(_mm256_loadu_si256(table.as_ptr().cast()));
            Self::from_bits(_mm512_permutexvar_epi32(indices, twice))
        }
        unsafe fn gather(table: *const i32, indices: I) -> I {
            _mm512_i32gather_epi32::<4>(indices, table)
        }

        unsafe fn store_bypassing(to: *mut f32, a: __m512) { _mm512_stream_ps(to, a) }
        fn finish_bypass() { _mm_sfence() }
    }
}
