use crate::simd::Simd;
use crate::{Context, Error, Ptr, Result};

arguments! {
    pub struct Merge {
        pub length: usize,
        pub high: Ptr<u16>,
        pub correction: Ptr<i8>,
        pub y: Ptr<f32>,
    }
}

pub unsafe fn launch(call: &Merge, context: &mut Context) -> Result {
    at_plain_level!(context.level(), S => run::<S>(call, context))
}

unsafe fn run<S: Simd>(_call: &Merge, _context: &mut Context) -> Result {
    Err(Error::Unsupported)
}
