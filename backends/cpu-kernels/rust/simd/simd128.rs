use super::Simd;
use super::soft_f16::{narrow_eight, widen_four, widen_sixteen};
use super::wasm::*;

/// WebAssembly's 128-bit vectors. The relaxed build has `target_feature = "relaxed-simd"`.
#[derive(Clone, Copy)]
pub struct Simd128;

/// The relaxed form where the build has it, and otherwise the portable one.
macro_rules! relaxed_or {
    ($relaxed:expr, $portable:expr) => {{
        #[cfg(target_feature = "relaxed-simd")]
        let result = $relaxed;
        #[cfg(not(target_feature = "relaxed-simd"))]
        let result = $portable;
        result
    }};
}

/// Folds four lanes into each lane.
#[inline(always)]
fn fold(combine: impl Fn(v128, v128) -> v128, a: v128) -> v128 {
    let a = combine(a, i32x4_shuffle::<2, 3, 0, 1>(a, a));
    combine(a, i32x4_shuffle::<1, 0, 3, 2>(a, a))
}

/// Adding 1.5 * 2^23 leaves the rounded integer in the low bits of the sum.
const ROUNDER: f32 = 12_582_912.0;

type V = v128;

impl Simd for Simd128 {
    const LANES: usize = 4;
    /// What an x86 processor has; the engine keeps one or two of them for itself.
    const REGISTERS: usize = 16;
    type F = V;
    type I = V;
    type Mask = V;
    type Plain = Self;

    #[inline(never)]
    fn vectorize<R>(work: impl FnOnce() -> R) -> R {
        call_copied!(work)
    }

    intrinsics! {
        fn splat(x: f32) -> V { f32x4_splat(x) }
        unsafe fn load(from: *const f32) -> V { v128_load(from.cast()) }
        unsafe fn store(to: *mut f32, a: V) { v128_store(to.cast(), a) }
        fn add(a: V, b: V) -> V { f32x4_add(a, b) }
        fn sub(a: V, b: V) -> V { f32x4_sub(a, b) }
        fn mul(a: V, b: V) -> V { f32x4_mul(a, b) }
        fn div(a: V, b: V) -> V { f32x4_div(a, b) }
        fn sqrt(a: V) -> V { f32x4_sqrt(a) }
        fn mul_add(a: V, b: V, c: V) -> V {
            relaxed_or!(f32x4_relaxed_madd(a, b, c), f32x4_add(f32x4_mul(a, b), c))
        }
        fn neg_mul_add(a: V, b: V, c: V) -> V {
            relaxed_or!(f32x4_relaxed_nmadd(a, b, c), f32x4_sub(c, f32x4_mul(a, b)))
        }
        fn min(a: V, b: V) -> V { relaxed_or!(f32x4_relaxed_min(a, b), f32x4_pmin(b, a)) }
        fn max(a: V, b: V) -> V { relaxed_or!(f32x4_relaxed_max(a, b), f32x4_pmax(b, a)) }
        fn abs(a: V) -> V { f32x4_abs(a) }
        fn round(a: V) -> V { f32x4_nearest(a) }
        fn floor(a: V) -> V { f32x4_floor(a) }
        fn lt(a: V, b: V) -> V { f32x4_lt(a, b) }
        fn le(a: V, b: V) -> V { f32x4_le(a, b) }
        fn eq(a: V, b: V) -> V { f32x4_eq(a, b) }
        fn select(mask: V, yes: V, no: V) -> V {
            relaxed_or!(i32x4_relaxed_laneselect(yes, no, mask), v128_bitselect(yes, no, mask))
        }
        fn any(mask: V) -> bool { v128_any_true(mask) }
        fn reduce_sum(a: V) -> f32 { f32x4_extract_lane::<0>(fold(Self::add, a)) }
        fn reduce_min(a: V) -> f32 { f32x4_extract_lane::<0>(fold(Self::min, a)) }
        fn reduce_max(a: V) -> f32 { f32x4_extract_lane::<0>(fold(Self::max, a)) }

        fn to_bits(a: V) -> V { a }
        fn from_bits(a: V) -> V { a }
        fn to_f32(a: V) -> V { f32x4_convert_i32x4(a) }
        fn round_to_i32(a: V) -> V {
            i32x4_sub(f32x4_add(a, f32x4_splat(ROUNDER)), f32x4_splat(ROUNDER))
        }
        fn trunc_to_i32(a: V) -> V {
            relaxed_or!(i32x4_relaxed_trunc_f32x4(a), i32x4_trunc_sat_f32x4(a))
        }

        fn splat_i(x: i32) -> V { i32x4_splat(x) }
        unsafe fn load_i(from: *const i32) -> V { v128_load(from.cast()) }
        unsafe fn store_i(to: *mut i32, a: V) { v128_store(to.cast(), a) }
        fn add_i(a: V, b: V) -> V { i32x4_add(a, b) }
        fn sub_i(a: V, b: V) -> V { i32x4_sub(a, b) }
        fn mul_i(a: V, b: V) -> V { i32x4_mul(a, b) }
        fn min_i(a: V, b: V) -> V { i32x4_min(a, b) }
        fn max_i(a: V, b: V) -> V { i32x4_max(a, b) }
        fn and(a: V, b: V) -> V { v128_and(a, b) }
        fn or(a: V, b: V) -> V { v128_or(a, b) }
        fn xor(a: V, b: V) -> V { v128_xor(a, b) }
        fn shl(a: V, count: u32) -> V { i32x4_shl(a, count) }
        fn shr(a: V, count: u32) -> V { u32x4_shr(a, count) }
        fn sar(a: V, count: u32) -> V { i32x4_shr(a, count) }
        fn eq_i(a: V, b: V) -> V { i32x4_eq(a, b) }
        fn lt_i(a: V, b: V) -> V { i32x4_lt(a, b) }
        fn select_i(mask: V, yes: V, no: V) -> V { Self::select(mask, yes, no) }
        fn reduce_sum_i(a: V) -> i32 { i32x4_extract_lane::<0>(fold(Self::add_i, a)) }
        fn reduce_max_i(a: V) -> i32 { i32x4_extract_lane::<0>(fold(Self::max_i, a)) }
        fn deinterleave(a: V, b: V) -> [V; 2] {
            [i32x4_shuffle::<0, 2, 4, 6>(a, b), i32x4_shuffle::<1, 3, 5, 7>(a, b)]
        }

        unsafe fn load_i8(from: *const i8) -> V {
            i32x4_extend_low_i16x8(i16x8_extend_low_i8x16(v128_load32_zero(from.cast())))
        }
        unsafe fn load_u8(from: *const u8) -> V {
            i32x4_extend_low_u16x8(i16x8_extend_low_u8x16(v128_load32_zero(from.cast())))
        }
        unsafe fn load_u16(from: *const u16) -> V { i32x4_load_extend_u16x4(from) }
        unsafe fn load_f16(from: *const u16) -> V { widen_four(Self::load_u16(from)) }
        unsafe fn load_f16_batch(from: *const u16) -> [V; 4] {
            widen_sixteen([v128_load(from.cast()), v128_load(from.add(8).cast())])
        }
        unsafe fn store_i8(to: *mut i8, a: V) {
            let words = i16x8_narrow_i32x4(a, a);
            let bytes = i8x16_narrow_i16x8(words, words);
            to.cast::<u32>().write_unaligned(u32x4_extract_lane::<0>(bytes))
        }
        unsafe fn store_u8(to: *mut u8, a: V) {
            let words = i16x8_narrow_i32x4(a, a);
            let bytes = u8x16_narrow_i16x8(words, words);
            to.cast::<u32>().write_unaligned(u32x4_extract_lane::<0>(bytes))
        }
        unsafe fn store_u16(to: *mut u16, a: V) {
            to.cast::<u64>().write_unaligned(u64x2_extract_lane::<0>(u16x8_narrow_i32x4(a, a)))
        }
        unsafe fn store_f16(to: *mut u16, a: V) {
            to.cast::<u64>().write_unaligned(u64x2_extract_lane::<0>(narrow_eight(a, a)))
        }
        unsafe fn store_f16_batch(to: *mut u16, values: [V; 4]) {
            v128_store(to.cast(), narrow_eight(values[0], values[1]));
            v128_store(to.add(8).cast(), narrow_eight(values[2], values[3]));
        }
    }
}
