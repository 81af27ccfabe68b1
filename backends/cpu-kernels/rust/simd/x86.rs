//! The x86 intrinsics. Kernels import them from here, so that the `model` feature can replace those
//! of AVX-512 and AVX-VNNI.
pub use core::arch::x86_64::*;

/// Adds the products of each word's two bf16 to f32 sums. The intrinsic would need a level of its
/// own, and so a second copy of every AVX-512 kernel.
#[inline]
#[target_feature(enable = "avx512f")]
pub unsafe fn vdpbf16ps(mut sums: __m512i, a: __m512i, b: __m512i) -> __m512i {
    core::arch::asm!(
        "vdpbf16ps {0}, {1}, {2}",
        inout(zmm_reg) sums, in(zmm_reg) a, in(zmm_reg) b,
        options(pure, nomem, nostack, preserves_flags),
    );
    sums
}
