//! Integer products whose scales change along the summed axis. Each run of 32 codes is summed
//! exactly, and then scaled and added in f32.
mod direct;
mod pass;
mod tiled;

use super::arithmetic::Arithmetic;
use super::call::Gemm;
use crate::simd::Simd;
use crate::{Context, Result};
use pass::Pass;

pub unsafe fn multiply_blockwise<D: Arithmetic>(call: &Gemm, context: &mut Context) -> Result {
    // With more rows, packing b costs less than shuffling it for every few. Narrow codes take longer
    // to pack, and with 32 registers more rows share the shuffles.
    let most_direct_rows = if call.b.bits == 4 && D::Simd::REGISTERS > 16 { 48 } else { 16 };
    for pass in Pass::all(call) {
        match (call.m <= most_direct_rows, call.b.bits) {
            (true, 8) => direct::multiply::<D, 8>(&pass, context)?,
            (true, 4) => direct::multiply::<D, 4>(&pass, context)?,
            _ => tiled::multiply::<D>(&pass, context)?,
        }
    }
    Ok(())
}
