use super::{Lanes, SmallTable};
use crate::simd::Simd128;
use core::arch::wasm32::*;

type V = v128;

/// The bytes of `a` and `b` in turn, in two vectors.
#[inline(always)]
fn interleave(a: V, b: V) -> [V; 2] {
    [
        u8x16_shuffle::<0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23>(a, b),
        u8x16_shuffle::<8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15, 31>(a, b),
    ]
}

impl Lanes for Simd128 {
    intrinsics! {
        fn min_u32(a: V, b: V) -> V { u32x4_min(a, b) }
        fn max_u32(a: V, b: V) -> V { u32x4_max(a, b) }
        fn min_u8(a: V, b: V) -> V { u8x16_min(a, b) }
        fn max_u8(a: V, b: V) -> V { u8x16_max(a, b) }
        fn sub_u8(a: V, b: V) -> V { u8x16_sub(a, b) }
        fn greater_i16(a: V, b: V) -> V { i16x8_gt(a, b) }
        fn max_of_pairs(a: V, b: V) -> V {
            i32x4_max(i32x4_shuffle::<0, 2, 4, 6>(a, b), i32x4_shuffle::<1, 3, 5, 7>(a, b))
        }

        fn pack_i16(a: V, b: V) -> V { i16x8_narrow_i32x4(a, b) }
        fn pack_u8(a: V, b: V) -> V { u8x16_narrow_i16x8(a, b) }
        fn order_two(packed: V) -> V { packed }
        fn order_four(packed: V) -> V { packed }
        unsafe fn load_u8_as_i16(from: *const u8) -> V { i16x8_load_extend_u8x8(from) }

        fn shuffle_u8(table: &[u8; 16], indices: V) -> V {
            #[cfg(target_feature = "relaxed-simd")]
            use core::arch::wasm32::i8x16_relaxed_swizzle as i8x16_swizzle;
            i8x16_swizzle(v128_load(table.as_ptr().cast()), indices)
        }
        fn look_up(table: &SmallTable, indices: V) -> [V; 4] {
            let [a, b, c, d] = each_vector!(k => Self::shuffle_u8(&table.planes[k], indices));
            let (even, odd) = (interleave(a, c), interleave(b, d));
            let (first, second) = (interleave(even[0], odd[0]), interleave(even[1], odd[1]));
            [first[0], first[1], second[0], second[1]]
        }
        unsafe fn gather(table: *const i32, indices: V) -> V {
            let entry = |index: i32| table.offset(index as isize).cast();
            let lanes = v128_load32_zero(entry(i32x4_extract_lane::<0>(indices)));
            let lanes = v128_load32_lane::<1>(lanes, entry(i32x4_extract_lane::<1>(indices)));
            let lanes = v128_load32_lane::<2>(lanes, entry(i32x4_extract_lane::<2>(indices)));
            v128_load32_lane::<3>(lanes, entry(i32x4_extract_lane::<3>(indices)))
        }
    }
}
