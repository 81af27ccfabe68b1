use crate::simd::Simd;
use crate::{Context, Error, Ptr, Result};

choices! {
    pub enum Precision { F32, I8F16, I8 }
}

arguments! {
    pub struct Attention {
        pub batch: usize,
        pub heads: usize,
        pub kv_heads: usize,
        pub queries: usize,
        pub keys: usize,
        pub dim: usize,
        pub value_dim: usize,
        pub causal: bool,
        pub precision: Precision,
        pub query_group: usize,
        pub key_group: usize,
        pub q: Ptr<u8>,
        pub k: Ptr<u8>,
        pub v: Ptr<u8>,
        pub q_scales: Ptr<f32>,
        pub k_scales: Ptr<f32>,
        pub v_scales: Ptr<f32>,
        pub out: Ptr<f32>,
        pub scale: f32,
    }
}

pub unsafe fn launch(call: &Attention, context: &mut Context) -> Result {
    at_level!(context.level(), S => run::<S>(call, context))
}

unsafe fn run<S: Simd>(_call: &Attention, _context: &mut Context) -> Result {
    Err(Error::Unsupported)
}
