//! WebAssembly's intrinsics, with saturating packs that are single instructions. Rust's own clamp
//! each operand first, and LLVM keeps those clamps, which makes a pack five instructions.
use core::arch::asm;
pub use core::arch::wasm32::*;
use std::simd::{i8x16, i16x8, i32x4};

#[allow(improper_ctypes)]
unsafe extern "unadjusted" {
    #[link_name = "llvm.wasm.narrow.signed.v16i8.v8i16"]
    fn to_i8(a: i16x8, b: i16x8) -> i8x16;
    #[link_name = "llvm.wasm.narrow.unsigned.v16i8.v8i16"]
    fn to_u8(a: i16x8, b: i16x8) -> i8x16;
    #[link_name = "llvm.wasm.narrow.signed.v8i16.v4i32"]
    fn to_i16(a: i32x4, b: i32x4) -> i16x8;
    #[link_name = "llvm.wasm.narrow.unsigned.v8i16.v4i32"]
    fn to_u16(a: i32x4, b: i32x4) -> i16x8;
}

macro_rules! packs {
    ($($name:ident = $intrinsic:ident;)*) => {$(
        #[inline(always)]
        pub fn $name(a: v128, b: v128) -> v128 {
            unsafe { $intrinsic(a.into(), b.into()).into() }
        }
    )*};
}

packs! {
    i8x16_narrow_i16x8 = to_i8;
    u8x16_narrow_i16x8 = to_u8;
    i16x8_narrow_i32x4 = to_i16;
    u16x8_narrow_i32x4 = to_u16;
}

/// Hides a number from LLVM, at no cost in the module. Knowing it, LLVM would pick instructions
/// that look cheaper in WebAssembly but that V8 expands into several on x86.
#[inline(always)]
pub fn opaque(mut number: i32) -> i32 {
    unsafe { asm!("# {0}", inout(local) number, options(pure, nomem, nostack, preserves_flags)) };
    number
}
