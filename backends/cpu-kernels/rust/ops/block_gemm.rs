use crate::gemm::{Arithmetic, Gemm, Narrow, multiply_blockwise};
use crate::simd::dot::Dot;
use crate::{Context, Result};

pub unsafe fn launch(call: &Gemm, context: &mut Context) -> Result {
    at_dot!(context.level(), D => if D::WIDENS && call.b.bits <= 4 {
        multiply_blockwise::<<<D as Dot>::Simd as Narrow>::Nibbles>(call, context)
    } else {
        multiply_blockwise::<D>(call, context)
    })
}
