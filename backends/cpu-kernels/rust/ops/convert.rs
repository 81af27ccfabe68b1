use crate::simd::Simd;
use crate::{Context, Error, Ptr, Result};

choices! {
    pub enum FloatType { F32, F16, Bf16 }
}

arguments! {
    pub struct Convert {
        pub length: usize,
        pub from: FloatType,
        pub to: FloatType,
        pub x: Ptr<u8>,
        pub y: Ptr<u8>,
    }
}

pub unsafe fn launch(call: &Convert, context: &mut Context) -> Result {
    at_plain_level!(context.level(), S => run::<S>(call, context))
}

unsafe fn run<S: Simd>(_call: &Convert, _context: &mut Context) -> Result {
    Err(Error::Unsupported)
}
