use crate::gemm::{Arithmetic, Layout, Narrow, multiply, shortcut};
pub use crate::gemm::{Gemm, Scales, Side};
use crate::simd::dot::{Dot, Float};
use crate::{Context, Result};

pub unsafe fn launch(call: &Gemm, context: &mut Context) -> Result {
    let mut call = *call;
    // One column is stored as one row is, and a wide result fills the vectors.
    if call.n == 1 && call.b.layout != Layout::Prepacked {
        call =
            Gemm { m: 1, n: call.m, a: Side { layout: Layout::Rows, ..call.b }, b: call.a, ..call };
    }
    if call.a.bits == 32 {
        return at_plain_level!(context.level(), S => multiply::<Float<S>>(&call, context));
    }
    let b_bits = call.b_bits();
    if (call.a.bits, b_bits) == (1, 1) {
        return at_level!(context.level(), S => multiply::<<S as Narrow>::Bits>(&call, context));
    }
    if let Some(multiply) = shortcut(&call, context.level()) {
        return multiply(&call, context);
    }
    at_dot!(context.level(), D => if D::WIDENS && b_bits <= 4 {
        multiply::<<<D as Dot>::Simd as Narrow>::Nibbles>(&call, context)
    } else {
        multiply::<D>(&call, context)
    })
}
