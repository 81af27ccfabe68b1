use crate::gemm::{Gemm, multiply, one_row};
use crate::simd::dot::Float;
use crate::{Context, Result};

pub unsafe fn launch(call: &Gemm, context: &mut Context) -> Result {
    let call = call.with_column_as_row();
    #[cfg(all(target_arch = "x86_64", not(feature = "avx2-only")))]
    if (call.a.bits, call.b.bits) == (16, 16) {
        use crate::simd::dot::Bf16Pairs;
        if context.level().0 == crate::level::Kind::Avx512 && Bf16Pairs::is_supported() {
            return multiply::<Bf16Pairs>(&call, context);
        }
    }
    if one_row::suits(&call) {
        return at_plain_level!(context.level(), S => one_row::multiply::<S>(&call, context));
    }
    at_plain_level!(context.level(), S => multiply::<Float<S>>(&call, context))
}
