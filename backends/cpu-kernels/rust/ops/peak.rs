use crate::simd::Simd;
use crate::{Context, Error, Ptr, Result};

arguments! {
    pub struct Peak {
        pub integer: bool,
        pub lanes: usize,
        pub depth: usize,
        pub a: Ptr<f32>,
        pub b: Ptr<f32>,
        pub sums: Ptr<f32>,
    }
}

pub unsafe fn launch(call: &Peak, context: &mut Context) -> Result {
    at_level!(context.level(), S => run::<S>(call, context))
}

unsafe fn run<S: Simd>(_call: &Peak, _context: &mut Context) -> Result {
    Err(Error::Unsupported)
}
