//! Ways of multiplying that only some levels have, and that only suit some products.
use super::call::Gemm;
use crate::{Context, Level, Result};

type Multiply = unsafe fn(&Gemm, &mut Context) -> Result;

#[cfg(target_arch = "x86_64")]
pub unsafe fn shortcut(call: &Gemm, level: Level) -> Option<Multiply> {
    use super::avx2_clipped::{Avx2Clipped, suits_clipping};
    use super::driver::multiply;
    #[cfg(not(feature = "avx2-only"))]
    use super::{recoded, winograd};
    use crate::level::Kind;
    match level.0 {
        #[cfg(not(feature = "avx2-only"))]
        Kind::Avx512 if recoded::suits::<recoded::Lookup>(call) => {
            Some(recoded::multiply::<recoded::Lookup>)
        }
        #[cfg(not(feature = "avx2-only"))]
        Kind::Avx512 if winograd::suits_winograd(call) => Some(multiply::<winograd::Winograd>),
        Kind::Avx2 if call.b_bits() > 4 && suits_clipping(call) => Some(multiply::<Avx2Clipped>),
        _ => None,
    }
}

#[cfg(all(target_arch = "wasm32", not(target_feature = "relaxed-simd")))]
pub unsafe fn shortcut(call: &Gemm, _: Level) -> Option<Multiply> {
    use super::recoded::{Paired, multiply, suits};
    suits::<Paired>(call).then_some(multiply::<Paired>)
}

#[cfg(any(target_arch = "aarch64", target_feature = "relaxed-simd"))]
pub unsafe fn shortcut(_: &Gemm, _: Level) -> Option<Multiply> {
    None
}
