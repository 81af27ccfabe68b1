//! Vectors of 32-bit lanes at each instruction-set level.
//!
//! Kernels are `#[inline(always)]` functions, generic over [`Simd`], that run inside
//! [`Simd::vectorize`]. The vector types are the architecture's own, so a family of kernels adds
//! what it needs through a trait of its own.

/// Writes one-line methods around intrinsics: each is always inlined, and its body is `unsafe`.
macro_rules! intrinsics {
    () => {};
    (fn $name:ident($($arg:ident: $kind:ty),*) $(-> $out:ty)? $body:block $($rest:tt)*) => {
        #[inline(always)]
        #[allow(unused_unsafe)]
        fn $name($($arg: $kind),*) $(-> $out)? { unsafe { $body } }
        intrinsics!($($rest)*);
    };
    (unsafe fn $name:ident($($arg:ident: $kind:ty),*) $(-> $out:ty)? $body:block $($rest:tt)*) => {
        #[inline(always)]
        unsafe fn $name($($arg: $kind),*) $(-> $out)? $body
        intrinsics!($($rest)*);
    };
}

/// Calls a copy of a closure. The compiler keeps the copy's captures in registers; those of a large
/// argument it reads from memory again after each store. A function would have such an argument.
macro_rules! call_copied {
    ($work:ident) => {{
        let work = std::mem::ManuallyDrop::new($work);
        let copy = unsafe { std::ptr::read(&*work) };
        copy()
    }};
}

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
#[macro_use]
pub mod dot;
#[cfg(target_arch = "aarch64")]
mod neon;
pub mod quad;
#[cfg(target_arch = "wasm32")]
mod simd128;
#[cfg(target_arch = "wasm32")]
mod soft_f16;
pub mod steps;
pub mod streams;
pub mod vendor;
#[cfg(target_arch = "wasm32")]
pub mod wasm;
#[cfg(target_arch = "x86_64")]
#[cfg_attr(feature = "model", path = "model.rs")]
pub mod x86;

#[cfg(test)]
mod tests;

#[cfg(target_arch = "aarch64")]
pub use neon::Neon;
#[cfg(target_arch = "wasm32")]
pub use simd128::Simd128;
#[cfg(target_arch = "x86_64")]
pub use {
    avx2::{Avx2, AvxVnni, Ymm},
    avx512::Avx512,
};

/// No level has more lanes.
pub const MAX_LANES: usize = 16;

/// One level's instructions. Only `at_level!` may pick an implementation, as they are not checked
/// against the processor again. Names that end in `_i` work on i32 lanes, and wrap. Loads and
/// stores need no alignment, and touch exactly `LANES` elements unless they take a count.
pub trait Simd: Copy + Send + Sync + 'static {
    const LANES: usize;
    /// Vector registers that a kernel can count on.
    const REGISTERS: usize;

    /// f32 lanes.
    type F: Copy + Send + Sync;
    /// i32 lanes.
    type I: Copy + Send + Sync;
    /// A truth value for each lane.
    type Mask: Copy;
    /// The same vectors without optional dot products, so that other kernels are compiled once.
    type Plain: Simd<F = Self::F, I = Self::I, Mask = Self::Mask>;

    /// Calls `work` in a function of its own that is compiled for this level. Only code inlined
    /// into it gets the level's instructions: mark the closure, and every function and closure
    /// between it and an intrinsic, `#[inline(always)]`, or each intrinsic becomes a call.
    fn vectorize<R>(work: impl FnOnce() -> R) -> R;

    fn splat(x: f32) -> Self::F;
    unsafe fn load(from: *const f32) -> Self::F;
    unsafe fn store(to: *mut f32, a: Self::F);
    fn add(a: Self::F, b: Self::F) -> Self::F;
    fn sub(a: Self::F, b: Self::F) -> Self::F;
    fn mul(a: Self::F, b: Self::F) -> Self::F;
    fn div(a: Self::F, b: Self::F) -> Self::F;
    fn sqrt(a: Self::F) -> Self::F;
    /// `a * b + c`, fused where the level can.
    fn mul_add(a: Self::F, b: Self::F, c: Self::F) -> Self::F;
    /// `c - a * b`, fused where the level can.
    fn neg_mul_add(a: Self::F, b: Self::F, c: Self::F) -> Self::F;
    /// With a NaN, or zeros of both signs, `min`, `max` and their reductions give either operand.
    fn min(a: Self::F, b: Self::F) -> Self::F;
    fn max(a: Self::F, b: Self::F) -> Self::F;
    fn abs(a: Self::F) -> Self::F;
    /// Ties go to even.
    fn round(a: Self::F) -> Self::F;
    fn floor(a: Self::F) -> Self::F;
    /// Comparisons with a NaN are false.
    fn lt(a: Self::F, b: Self::F) -> Self::Mask;
    fn le(a: Self::F, b: Self::F) -> Self::Mask;
    fn eq(a: Self::F, b: Self::F) -> Self::Mask;
    fn select(mask: Self::Mask, yes: Self::F, no: Self::F) -> Self::F;
    fn any(mask: Self::Mask) -> bool;
    fn reduce_sum(a: Self::F) -> f32;
    fn reduce_min(a: Self::F) -> f32;
    fn reduce_max(a: Self::F) -> f32;

    fn to_bits(a: Self::F) -> Self::I;
    fn from_bits(a: Self::I) -> Self::F;
    fn to_f32(a: Self::I) -> Self::F;
    /// Ties go to even. Unspecified from a magnitude of 2^22.
    fn round_to_i32(a: Self::F) -> Self::I;
    /// Unspecified outside i32.
    fn trunc_to_i32(a: Self::F) -> Self::I;

    fn splat_i(x: i32) -> Self::I;
    unsafe fn load_i(from: *const i32) -> Self::I;
    unsafe fn store_i(to: *mut i32, a: Self::I);
    fn add_i(a: Self::I, b: Self::I) -> Self::I;
    fn sub_i(a: Self::I, b: Self::I) -> Self::I;
    fn mul_i(a: Self::I, b: Self::I) -> Self::I;
    fn min_i(a: Self::I, b: Self::I) -> Self::I;
    fn max_i(a: Self::I, b: Self::I) -> Self::I;
    fn and(a: Self::I, b: Self::I) -> Self::I;
    fn or(a: Self::I, b: Self::I) -> Self::I;
    fn xor(a: Self::I, b: Self::I) -> Self::I;
    /// Shift counts are below 32; a constant becomes an immediate.
    fn shl(a: Self::I, count: u32) -> Self::I;
    /// Shifts zeros in.
    fn shr(a: Self::I, count: u32) -> Self::I;
    /// Shifts the sign in.
    fn sar(a: Self::I, count: u32) -> Self::I;
    fn eq_i(a: Self::I, b: Self::I) -> Self::Mask;
    fn lt_i(a: Self::I, b: Self::I) -> Self::Mask;
    fn select_i(mask: Self::Mask, yes: Self::I, no: Self::I) -> Self::I;
    fn reduce_sum_i(a: Self::I) -> i32;
    fn reduce_max_i(a: Self::I) -> i32;

    /// The even lanes of `a` and then of `b`, and their odd lanes.
    fn deinterleave(a: Self::I, b: Self::I) -> [Self::I; 2];

    unsafe fn load_i8(from: *const i8) -> Self::I;
    unsafe fn load_u8(from: *const u8) -> Self::I;
    unsafe fn load_u16(from: *const u16) -> Self::I;
    unsafe fn load_f16(from: *const u16) -> Self::F;
    /// Narrowing stores take lanes that fit the narrow type; others give unspecified elements.
    unsafe fn store_i8(to: *mut i8, a: Self::I);
    unsafe fn store_u8(to: *mut u8, a: Self::I);
    unsafe fn store_u16(to: *mut u16, a: Self::I);
    /// Rounds to nearest even, keeps subnormals and overflows to infinity.
    unsafe fn store_f16(to: *mut u16, a: Self::F);

    /// Four vectors, which is quicker at a level that converts in software.
    #[inline(always)]
    unsafe fn load_f16_batch(from: *const u16) -> [Self::F; 4] {
        let mut values = [Self::zero(); 4];
        for (i, vector) in values.iter_mut().enumerate() {
            *vector = Self::load_f16(from.add(i * Self::LANES));
        }
        values
    }

    #[inline(always)]
    unsafe fn store_f16_batch(to: *mut u16, values: [Self::F; 4]) {
        for (i, &vector) in values.iter().enumerate() {
            Self::store_f16(to.add(i * Self::LANES), vector);
        }
    }

    #[inline(always)]
    fn zero() -> Self::F {
        Self::splat(0.0)
    }

    /// `max` that keeps a NaN in `x`, as the native instructions do with the operands in this order.
    #[inline(always)]
    fn at_least(x: Self::F, low: Self::F) -> Self::F {
        if cfg!(target_feature = "relaxed-simd") {
            Self::select(Self::lt(x, low), low, x)
        } else {
            Self::max(low, x)
        }
    }

    #[inline(always)]
    fn at_most(x: Self::F, high: Self::F) -> Self::F {
        if cfg!(target_feature = "relaxed-simd") {
            Self::select(Self::lt(high, x), high, x)
        } else {
            Self::min(high, x)
        }
    }

    /// Each lane takes the lane of `a` that its index names.
    #[inline(always)]
    fn permute(a: Self::F, indices: Self::I) -> Self::F {
        let (mut values, mut sources) = ([0.0; MAX_LANES], [0; MAX_LANES]);
        unsafe {
            Self::store(values.as_mut_ptr(), a);
            Self::store_i(sources.as_mut_ptr(), indices);
            Self::load(sources.map(|index| values[index as usize % Self::LANES]).as_ptr())
        }
    }

    /// 0, 1, 2 and so on.
    #[inline(always)]
    fn lane_indices() -> Self::I {
        const INDICES: [i32; MAX_LANES] = [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15];
        unsafe { Self::load_i(INDICES.as_ptr()) }
    }

    /// True in the first `count` lanes; `count` is at most `LANES` here and below.
    #[inline(always)]
    fn first_lanes(count: usize) -> Self::Mask {
        Self::lt_i(Self::lane_indices(), Self::splat_i(count as i32))
    }

    /// Reads `count` elements, and makes the other lanes zero.
    #[inline(always)]
    unsafe fn load_partial(from: *const f32, count: usize) -> Self::F {
        let mut lanes = [0.0; MAX_LANES];
        for (i, lane) in lanes.iter_mut().enumerate().take(Self::LANES) {
            if i < count {
                *lane = *from.add(i);
            }
        }
        Self::load(lanes.as_ptr())
    }

    #[inline(always)]
    unsafe fn store_partial(to: *mut f32, a: Self::F, count: usize) {
        let mut lanes = [0.0; MAX_LANES];
        Self::store(lanes.as_mut_ptr(), a);
        for (i, &lane) in lanes.iter().enumerate().take(Self::LANES) {
            if i < count {
                *to.add(i) = lane;
            }
        }
    }
}
