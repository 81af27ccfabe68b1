//! Matrix products: one driver for floats and integer codes at every level, over 32-bit words that
//! each hold one f32 or a few narrower values. `docs/cpu-backends.md` describes the design.
//!
//! No two modules here import each other, even through others.
mod arithmetic;
#[cfg(target_arch = "x86_64")]
mod avx2_clipped;
mod bits;
mod block;
mod blockwise;
mod call;
mod clipped;
mod cursor;
mod direct;
mod driver;
mod fields;
mod finish;
mod narrow;
pub mod one_row;
mod operand;
mod pack;
mod packed;
mod plan;
mod prefetch;
mod prepacked;
mod product;
#[cfg(any(
    all(target_arch = "x86_64", not(feature = "avx2-only")),
    all(target_arch = "wasm32", not(target_feature = "relaxed-simd"))
))]
mod recoded;
mod rounds;
mod routes;
mod scratch;
mod shortcuts;
mod staging;
mod strip;
mod swapped;
mod tile;
mod unpack;
mod widen;
mod window;
#[cfg(all(target_arch = "x86_64", not(feature = "avx2-only")))]
mod winograd;

pub use arithmetic::Arithmetic;
#[cfg(target_arch = "x86_64")]
pub use avx2_clipped::Avx2Clipped;
pub use blockwise::multiply_blockwise;
pub use call::{Gemm, Scales, Side};
pub use narrow::Narrow;
pub use operand::{BlockScales, Operand};
pub use prepacked::prepack;
pub use shortcuts::shortcut;
#[cfg(feature = "ssd")]
pub use {
    arithmetic::{BLOCK_WORDS, PACKED_STRIDE},
    clipped::clipped_stride,
    cursor::Prefetch,
    packed::{Panels, Rows},
    tile::{Tile, kernel},
};

use crate::{Context, Result};

pub unsafe fn multiply<D: Arithmetic>(call: &Gemm, context: &mut Context) -> Result {
    if const { !D::INTEGER } && swapped::suits::<D>(call) {
        return swapped::multiply::<D>(call, context);
    }
    driver::multiply::<D>(call, context)
}
