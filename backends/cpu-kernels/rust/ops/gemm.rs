use crate::simd::Simd;
use crate::{Context, Error, Ptr, Result};

choices! {
    pub enum Layout { Rows, Transposed, Prepacked }
    pub enum Scales { None, Tensor, Row }
}

arguments! {
    pub struct Side {
        /// 32 for f32.
        pub bits: usize,
        pub layout: Layout,
        pub scaling: Scales,
        pub data: Ptr<u8>,
        pub scales: Ptr<f32>,
        /// Null if there are none.
        pub offsets: Ptr<f32>,
    }

    pub struct Gemm {
        pub batch: usize,
        pub m: usize,
        pub n: usize,
        pub k: usize,
        pub a: Side,
        pub b: Side,
        pub integer_result: bool,
        pub c: Ptr<f32>,
    }
}

pub unsafe fn launch(call: &Gemm, context: &mut Context) -> Result {
    at_level!(context.level(), S => run::<S>(call, context))
}

unsafe fn run<S: Simd>(_call: &Gemm, _context: &mut Context) -> Result {
    Err(Error::Unsupported)
}
