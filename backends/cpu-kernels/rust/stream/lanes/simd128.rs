use super::{Lanes, SmallTable};
use crate::simd::Simd128;
use crate::simd::steps::anchored;
use crate::simd::wasm::*;

type V = v128;

/// The bytes of `a` and `b` in turn, in two vectors.
#[inline(always)]
fn interleave(a: V, b: V) -> [V; 2] {
    [
        u8x16_shuffle::<0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23>(a, b),
        u8x16_shuffle::<8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15, 31>(a, b),
    ]
}

/// The same for 16-bit lanes.
#[inline(always)]
fn interleave_i16(a: V, b: V) -> [V; 2] {
    [
        u16x8_shuffle::<0, 8, 1, 9, 2, 10, 3, 11>(a, b),
        u16x8_shuffle::<4, 12, 5, 13, 6, 14, 7, 15>(a, b),
    ]
}

/// Each byte less `bias`. Under the high half of 2^23, a byte makes the float 2^23 + byte.
#[inline(always)]
fn widen(bytes: V, bias: f32) -> [V; 4] {
    let [low, high] = interleave(bytes, i32x4_splat(opaque(0)));
    let top = i32x4_splat(opaque(0x4b00_4b00));
    let ([a, b], [c, d]) = (interleave_i16(low, top), interleave_i16(high, top));
    [a, b, c, d].map(|biased| f32x4_sub(biased, f32x4_splat(8_388_608.0 + bias)))
}

/// Four words from four addresses.
#[inline(always)]
unsafe fn load_lanes([a, b, c, d]: [*const u32; 4]) -> V {
    v128_load32_lane::<3>(
        v128_load32_lane::<2>(v128_load32_lane::<1>(v128_load32_zero(a), b), c),
        d,
    )
}

impl Lanes for Simd128 {
    const PICKS_IN_REGISTERS: bool = false;

    intrinsics! {
        fn min_u32(a: V, b: V) -> V { u32x4_min(a, b) }
        fn max_u32(a: V, b: V) -> V { u32x4_max(a, b) }
        fn min_u8(a: V, b: V) -> V { u8x16_min(a, b) }
        fn max_u8(a: V, b: V) -> V { u8x16_max(a, b) }
        fn sub_u8(a: V, b: V) -> V { u8x16_sub(a, b) }
        fn greater_i16(a: V, b: V) -> V { i16x8_gt(a, b) }
        fn dot_i16(a: V, b: V, sums: V) -> V { i32x4_add(sums, i32x4_dot_i16x8(a, b)) }
        fn unzip(a: V, b: V) -> [V; 2] {
            [i32x4_shuffle::<0, 2, 4, 6>(a, b), i32x4_shuffle::<1, 3, 5, 7>(a, b)]
        }

        fn pack_i16(a: V, b: V) -> V { i16x8_narrow_i32x4(a, b) }
        fn pack_u8(a: V, b: V) -> V { u8x16_narrow_i16x8(a, b) }
        fn pack_i8(a: V, b: V) -> V { i8x16_narrow_i16x8(a, b) }
        fn order_two(packed: V) -> V { packed }
        fn order_four(packed: V) -> V { packed }
        unsafe fn load_i8_as_i16(from: *const i8) -> V { i16x8_load_extend_i8x8(from) }
        unsafe fn load_u8_as_i16(from: *const u8) -> V { i16x8_load_extend_u8x8(from) }

        fn top_bits(bytes: V) -> u64 { u8x16_bitmask(bytes).into() }
        fn swap_lanes(a: V, gap: usize) -> V {
            if gap == 1 { i32x4_shuffle::<1, 0, 3, 2>(a, a) } else { i32x4_shuffle::<2, 3, 0, 1>(a, a) }
        }

        fn repeat_u8(bytes: &[u8; 16]) -> V { v128_load(bytes.as_ptr().cast()) }
        fn shuffle_u8(table: V, indices: V) -> V {
            #[cfg(target_feature = "relaxed-simd")]
            use core::arch::wasm32::i8x16_relaxed_swizzle as i8x16_swizzle;
            i8x16_swizzle(table, indices)
        }
        fn look_up(table: &SmallTable, indices: V) -> [V; 4] {
            let [a, b, c, d] = each_vector!(k => Self::shuffle_u8(Self::repeat_u8(&table.planes[k]), indices));
            let (even, odd) = (interleave(a, c), interleave(b, d));
            let (first, second) = (interleave(even[0], odd[0]), interleave(even[1], odd[1]));
            [first[0], first[1], second[0], second[1]]
        }
        fn pick(table: &[f32; 8], indices: V) -> V {
            Self::gather(table.as_ptr().cast(), v128_and(indices, i32x4_splat(7)))
        }
        unsafe fn gather(table: *const i32, indices: V) -> V {
            let addresses = i32x4_add(i32x4_shl(indices, 2), i32x4_splat(table as i32));
            load_lanes(core::mem::transmute::<V, [u32; 4]>(addresses).map(|address| address as _))
        }
        unsafe fn gather_by_u8(table: &[f32; 256], bytes: *const u8) -> V {
            load_lanes(each_vector!(k => (&raw const table[usize::from(*bytes.add(k))]).cast()))
        }

        fn magnitude(a: V) -> V { v128_and(a, i32x4_splat(opaque(i32::MAX))) }
        // LLVM turns an `and` with a comparison into a selection, which is three instructions.
        fn keep(mask: V, a: V) -> V { u8x16_min(mask, a) }

        unsafe fn load_u8_batch(from: *const u8) -> [V; 4] { widen(v128_load(from.cast()), 0.0) }
        unsafe fn load_i8_batch(from: *const i8) -> [V; 4] {
            widen(v128_xor(v128_load(from.cast()), u8x16_splat(128)), 128.0)
        }
        unsafe fn load_bf16_batch(from: *const u16) -> [V; 4] {
            let (from, zero) = (anchored(from).cast::<V>(), i32x4_splat(opaque(0)));
            let [a, b] = interleave_i16(zero, v128_load(from));
            let [c, d] = interleave_i16(zero, v128_load(from.add(1)));
            [a, b, c, d]
        }
    }
}
