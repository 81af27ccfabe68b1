//! The x86 intrinsics. Kernels import them from here, so that the `model` feature can replace those
//! of AVX-512 and AVX-VNNI.
pub use core::arch::x86_64::*;
