use crate::simd::Simd;
use crate::{Context, Error, Ptr, Result};

choices! {
    pub enum Kind { Symmetric, Affine, Table }
}

arguments! {
    pub struct Encoded {
        pub batch: usize,
        pub rows: usize,
        pub cols: usize,
        /// 0 gives each column a scale.
        pub group: usize,
        pub kind: Kind,
        pub bits: u32,
        /// The 2^bits values of a code table, then their midpoints.
        pub table: Ptr<f32>,
        pub codes: Ptr<u8>,
        pub scales: Ptr<f32>,
        pub offsets: Ptr<f32>,
    }

    pub struct Quantize {
        pub encoded: Encoded,
        pub x: Ptr<f32>,
        pub stochastic: bool,
        pub key0: u32,
        pub key1: u32,
    }
}

pub unsafe fn launch(call: &Quantize, context: &mut Context) -> Result {
    at_plain_level!(context.level(), S => run::<S>(call, context))
}

unsafe fn run<S: Simd>(_call: &Quantize, _context: &mut Context) -> Result {
    Err(Error::Unsupported)
}
