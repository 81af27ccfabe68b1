use crate::gemm::{Arithmetic, Narrow, multiply, shortcut};
pub use crate::gemm::{Gemm, Scales, Side};
use crate::simd::dot::{Dot, Float};
use crate::{Context, Result};

pub unsafe fn launch(call: &Gemm, context: &mut Context) -> Result {
    let call = call.with_column_as_row();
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
