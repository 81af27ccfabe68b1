use crate::simd::Simd;
use crate::{Context, Error, Ptr, Result};

arguments! {
    pub struct Prepack {
        pub n: usize,
        pub k: usize,
        pub bits: usize,
        pub transposed: bool,
        pub b: Ptr<u8>,
        pub packed: Ptr<u8>,
    }
}

pub unsafe fn launch(call: &Prepack, context: &mut Context) -> Result {
    at_level!(context.level(), S => run::<S>(call, context))
}

unsafe fn run<S: Simd>(_call: &Prepack, _context: &mut Context) -> Result {
    Err(Error::Unsupported)
}
