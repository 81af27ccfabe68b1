use super::{Lanes, SmallTable};
use crate::simd::x86::*;
use crate::simd::{Avx2, Simd};

type I = __m256i;

impl Lanes for Avx2 {
    intrinsics! {
        fn min_u32(a: I, b: I) -> I { _mm256_min_epu32(a, b) }
        fn max_u32(a: I, b: I) -> I { _mm256_max_epu32(a, b) }
        fn min_u8(a: I, b: I) -> I { _mm256_min_epu8(a, b) }
        fn max_u8(a: I, b: I) -> I { _mm256_max_epu8(a, b) }
        fn sub_u8(a: I, b: I) -> I { _mm256_sub_epi8(a, b) }
        fn greater_i16(a: I, b: I) -> I { _mm256_cmpgt_epi16(a, b) }
        fn dot_i16(a: I, b: I, sums: I) -> I { Self::add_i(sums, _mm256_madd_epi16(a, b)) }
        fn unzip(a: I, b: I) -> [I; 2] {
            let (a, b) = (Self::from_bits(a), Self::from_bits(b));
            let even = Self::to_bits(_mm256_shuffle_ps::<0b10_00_10_00>(a, b));
            let odd = Self::to_bits(_mm256_shuffle_ps::<0b11_01_11_01>(a, b));
            [Self::order_two(even), Self::order_two(odd)]
        }

        fn pack_i16(a: I, b: I) -> I { _mm256_packs_epi32(a, b) }
        fn pack_u8(a: I, b: I) -> I { _mm256_packus_epi16(a, b) }
        fn pack_i8(a: I, b: I) -> I { _mm256_packs_epi16(a, b) }
        fn order_two(packed: I) -> I { _mm256_permute4x64_epi64::<0b11_01_10_00>(packed) }
        fn order_four(packed: I) -> I {
            _mm256_permutevar8x32_epi32(packed, _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7))
        }
        fn join_u8(a: I, bits: u32) -> I {
            let fields = Self::and(a, Self::splat_u8((1 << bits) - 1));
            _mm256_maddubs_epi16(fields, Self::splat_i16(1 | 0x100 << bits))
        }
        unsafe fn load_i8_as_i16(from: *const i8) -> I {
            _mm256_cvtepi8_epi16(_mm_loadu_si128(from.cast()))
        }
        unsafe fn load_u8_as_i16(from: *const u8) -> I {
            _mm256_cvtepu8_epi16(_mm_loadu_si128(from.cast()))
        }

        fn top_bits(bytes: I) -> u64 { (_mm256_movemask_epi8(bytes) as u32).into() }
        fn swap_lanes(a: I, gap: usize) -> I {
            _mm256_permutevar8x32_epi32(a, Self::xor(Self::lane_indices(), Self::splat_i(gap as i32)))
        }

        fn repeat_u8(bytes: &[u8; 16]) -> I {
            _mm256_broadcastsi128_si256(_mm_loadu_si128(bytes.as_ptr().cast()))
        }
        fn shuffle_u8(table: I, indices: I) -> I { _mm256_shuffle_epi8(table, indices) }
        fn look_up(table: &SmallTable, indices: I) -> [__m256; 4] {
            // Unpacking stays within each 128 bits, so deal the indices out to both halves first.
            let dealt = _mm256_permutevar8x32_epi32(indices, _mm256_setr_epi32(0, 2, 4, 6, 1, 3, 5, 7));
            let [a, b, c, d] = each_vector!(k => Self::shuffle_u8(Self::repeat_u8(&table.planes[k]), dealt));
            let low = [_mm256_unpacklo_epi8(a, b), _mm256_unpackhi_epi8(a, b)];
            let high = [_mm256_unpacklo_epi8(c, d), _mm256_unpackhi_epi8(c, d)];
            [
                Self::from_bits(_mm256_unpacklo_epi16(low[0], high[0])),
                Self::from_bits(_mm256_unpackhi_epi16(low[0], high[0])),
                Self::from_bits(_mm256_unpacklo_epi16(low[1], high[1])),
                Self::from_bits(_mm256_unpackhi_epi16(low[1], high[1])),
            ]
        }
        fn pick(table: &[f32; 8], indices: I) -> __m256 {
            _mm256_permutevar8x32_ps(Self::load(table.as_ptr()), indices)
        }
        unsafe fn gather(table: *const i32, indices: I) -> I {
            _mm256_i32gather_epi32::<4>(table, indices)
        }

        unsafe fn store_bypassing(to: *mut f32, a: __m256) { _mm256_stream_ps(to, a) }
        fn finish_bypass() { _mm_sfence() }
    }
}
