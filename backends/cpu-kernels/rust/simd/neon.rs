use super::Simd;
use core::arch::aarch64::*;
use core::arch::asm;

/// 128-bit vectors, with the dot products of Armv8.2.
#[derive(Clone, Copy)]
pub struct Neon;

#[target_feature(enable = "neon,dotprod")]
#[inline(never)]
fn with_dot_product<R>(work: impl FnOnce() -> R) -> R {
    call_copied!(work)
}

#[inline(always)]
unsafe fn four_bytes(from: *const u8) -> uint8x8_t {
    vreinterpret_u8_u32(vdup_n_u32(from.cast::<u32>().read_unaligned()))
}

type F = float32x4_t;
type I = int32x4_t;
type Mask = uint32x4_t;

impl Simd for Neon {
    const LANES: usize = 4;
    const REGISTERS: usize = 32;
    type F = F;
    type I = I;
    type Mask = Mask;
    type Plain = Self;

    #[inline(always)]
    fn vectorize<R>(work: impl FnOnce() -> R) -> R {
        unsafe { with_dot_product(work) }
    }

    intrinsics! {
        fn splat(x: f32) -> F { vdupq_n_f32(x) }
        unsafe fn load(from: *const f32) -> F { from.cast::<F>().read_unaligned() }
        unsafe fn store(to: *mut f32, a: F) { to.cast::<F>().write_unaligned(a) }
        fn add(a: F, b: F) -> F { vaddq_f32(a, b) }
        fn sub(a: F, b: F) -> F { vsubq_f32(a, b) }
        fn mul(a: F, b: F) -> F { vmulq_f32(a, b) }
        fn div(a: F, b: F) -> F { vdivq_f32(a, b) }
        fn sqrt(a: F) -> F { vsqrtq_f32(a) }
        fn mul_add(a: F, b: F, c: F) -> F { vfmaq_f32(c, a, b) }
        fn neg_mul_add(a: F, b: F, c: F) -> F { vfmsq_f32(c, a, b) }
        fn min(a: F, b: F) -> F { vminq_f32(a, b) }
        fn max(a: F, b: F) -> F { vmaxq_f32(a, b) }
        fn abs(a: F) -> F { vabsq_f32(a) }
        fn round(a: F) -> F { vrndnq_f32(a) }
        fn floor(a: F) -> F { vrndmq_f32(a) }
        fn lt(a: F, b: F) -> Mask { vcltq_f32(a, b) }
        fn le(a: F, b: F) -> Mask { vcleq_f32(a, b) }
        fn eq(a: F, b: F) -> Mask { vceqq_f32(a, b) }
        fn select(mask: Mask, yes: F, no: F) -> F { vbslq_f32(mask, yes, no) }
        fn any(mask: Mask) -> bool { vmaxvq_u32(mask) != 0 }
        fn reduce_sum(a: F) -> f32 { vaddvq_f32(a) }
        fn reduce_min(a: F) -> f32 { vminvq_f32(a) }
        fn reduce_max(a: F) -> f32 { vmaxvq_f32(a) }

        fn to_bits(a: F) -> I { vreinterpretq_s32_f32(a) }
        fn from_bits(a: I) -> F { vreinterpretq_f32_s32(a) }
        fn to_f32(a: I) -> F { vcvtq_f32_s32(a) }
        fn round_to_i32(a: F) -> I { vcvtnq_s32_f32(a) }
        fn trunc_to_i32(a: F) -> I { vcvtq_s32_f32(a) }

        fn splat_i(x: i32) -> I { vdupq_n_s32(x) }
        unsafe fn load_i(from: *const i32) -> I { from.cast::<I>().read_unaligned() }
        unsafe fn store_i(to: *mut i32, a: I) { to.cast::<I>().write_unaligned(a) }
        fn add_i(a: I, b: I) -> I { vaddq_s32(a, b) }
        fn sub_i(a: I, b: I) -> I { vsubq_s32(a, b) }
        fn mul_i(a: I, b: I) -> I { vmulq_s32(a, b) }
        fn min_i(a: I, b: I) -> I { vminq_s32(a, b) }
        fn max_i(a: I, b: I) -> I { vmaxq_s32(a, b) }
        fn and(a: I, b: I) -> I { vandq_s32(a, b) }
        fn or(a: I, b: I) -> I { vorrq_s32(a, b) }
        fn xor(a: I, b: I) -> I { veorq_s32(a, b) }
        fn shl(a: I, count: u32) -> I { vshlq_s32(a, vdupq_n_s32(count as i32)) }
        fn shr(a: I, count: u32) -> I {
            vreinterpretq_s32_u32(vshlq_u32(vreinterpretq_u32_s32(a), vdupq_n_s32(-(count as i32))))
        }
        fn sar(a: I, count: u32) -> I { vshlq_s32(a, vdupq_n_s32(-(count as i32))) }
        fn eq_i(a: I, b: I) -> Mask { vceqq_s32(a, b) }
        fn lt_i(a: I, b: I) -> Mask { vcltq_s32(a, b) }
        fn select_i(mask: Mask, yes: I, no: I) -> I { vbslq_s32(mask, yes, no) }
        fn reduce_sum_i(a: I) -> i32 { vaddvq_s32(a) }
        fn reduce_max_i(a: I) -> i32 { vmaxvq_s32(a) }
        fn deinterleave(a: I, b: I) -> [I; 2] { [vuzp1q_s32(a, b), vuzp2q_s32(a, b)] }

        unsafe fn load_i8(from: *const i8) -> I {
            vmovl_s16(vget_low_s16(vmovl_s8(vreinterpret_s8_u8(four_bytes(from.cast())))))
        }
        unsafe fn load_u8(from: *const u8) -> I {
            vreinterpretq_s32_u32(vmovl_u16(vget_low_u16(vmovl_u8(four_bytes(from)))))
        }
        unsafe fn load_u16(from: *const u16) -> I {
            vreinterpretq_s32_u32(vmovl_u16(from.cast::<uint16x4_t>().read_unaligned()))
        }
        // The f16 intrinsics need a newer Rust than anything else here.
        unsafe fn load_f16(from: *const u16) -> F {
            let wide: F;
            let halves = from.cast::<uint16x4_t>().read_unaligned();
            asm!("fcvtl {0:v}.4s, {1:v}.4h", lateout(vreg) wide, in(vreg) halves,
                options(pure, nomem, nostack));
            wide
        }
        unsafe fn store_f16(to: *mut u16, a: F) {
            let halves: uint16x4_t;
            asm!("fcvtn {0:v}.4h, {1:v}.4s", lateout(vreg) halves, in(vreg) a,
                options(pure, nomem, nostack));
            to.cast::<uint16x4_t>().write_unaligned(halves)
        }
        unsafe fn store_i8(to: *mut i8, a: I) {
            let bytes = vmovn_s16(vcombine_s16(vmovn_s32(a), vmovn_s32(a)));
            to.cast::<u32>().write_unaligned(vget_lane_u32::<0>(vreinterpret_u32_s8(bytes)))
        }
        unsafe fn store_u8(to: *mut u8, a: I) { Self::store_i8(to.cast(), a) }
        unsafe fn store_u16(to: *mut u16, a: I) {
            to.cast::<int16x4_t>().write_unaligned(vmovn_s32(a))
        }
    }
}
