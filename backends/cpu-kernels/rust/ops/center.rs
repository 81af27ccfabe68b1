use crate::simd::Simd;
use crate::{Context, Error, Ptr, Result};

arguments! {
    pub struct Center {
        pub batch: usize,
        pub rows: usize,
        pub cols: usize,
        pub x: Ptr<f32>,
        pub y: Ptr<f32>,
    }
}

pub unsafe fn launch(call: &Center, context: &mut Context) -> Result {
    at_plain_level!(context.level(), S => run::<S>(call, context))
}

unsafe fn run<S: Simd>(_call: &Center, _context: &mut Context) -> Result {
    Err(Error::Unsupported)
}
