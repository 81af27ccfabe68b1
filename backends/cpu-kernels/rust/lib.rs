//! The CPU kernels of lowbit, generic over [`simd::Simd`]. The wasm and native backends each wrap a
//! [`Context`], and hand it calls that `src/ops` has encoded. Core has checked every call against
//! its contract, so kernels trust their sizes and addresses.
#![allow(unsafe_op_in_unsafe_fn, clippy::missing_safety_doc)]
// A build of some families leaves helpers of the others unused.
#![cfg_attr(
    not(all(feature = "attention", feature = "gemm", feature = "tensor")),
    allow(unused_imports, unused_macros, dead_code)
)]
#![cfg_attr(target_arch = "wasm32", feature(asm_experimental_arch, stdarch_wasm_atomic_wait))]
// For `simd/wasm.rs`.
#![cfg_attr(
    target_arch = "wasm32",
    feature(abi_unadjusted, link_llvm_intrinsics, portable_simd, simd_ffi),
    allow(internal_features)
)]

#[macro_use]
mod arguments;
#[macro_use]
mod level;
#[macro_use]
pub mod simd;

#[cfg(feature = "attention")]
mod attention;
mod context;
#[cfg(feature = "gemm")]
mod gemm;
mod memory;
mod pool;
#[cfg(feature = "ssd")]
mod ssd;
#[cfg(feature = "stream")]
#[macro_use]
mod stream;
#[cfg(feature = "sparse")]
#[macro_use]
mod sparse;

#[cfg(feature = "tensor")]
mod moves;
mod ops;
#[cfg(feature = "tensor")]
mod program;

pub use context::{Context, Error, Result, Worker};
pub use level::Level;
pub use memory::Ptr;
pub use pool::Pool;
#[cfg(target_arch = "wasm32")]
pub use pool::forbid_caller_to_sleep;
