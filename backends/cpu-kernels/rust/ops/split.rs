use crate::simd::Simd;
use crate::{Context, Error, Ptr, Result};

arguments! {
    pub struct Split {
        pub length: usize,
        pub x: Ptr<f32>,
        pub high: Ptr<u16>,
        pub correction: Ptr<i8>,
    }
}

pub unsafe fn launch(call: &Split, context: &mut Context) -> Result {
    at_plain_level!(context.level(), S => run::<S>(call, context))
}

unsafe fn run<S: Simd>(_call: &Split, _context: &mut Context) -> Result {
    Err(Error::Unsupported)
}
