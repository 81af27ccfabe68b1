use super::quantize::Encoded;
use crate::simd::Simd;
use crate::{Context, Error, Ptr, Result};

arguments! {
    pub struct Dequantize {
        pub encoded: Encoded,
        pub y: Ptr<f32>,
    }
}

pub unsafe fn launch(call: &Dequantize, context: &mut Context) -> Result {
    at_plain_level!(context.level(), S => run::<S>(call, context))
}

unsafe fn run<S: Simd>(_call: &Dequantize, _context: &mut Context) -> Result {
    Err(Error::Unsupported)
}
