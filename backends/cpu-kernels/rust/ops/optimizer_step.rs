use crate::simd::Simd;
use crate::{Context, Error, Ptr, Result};

choices! {
    pub enum State { F32, Block8, Block4, Rank1, Companded }
}

arguments! {
    pub struct Adamw {
        pub beta1: f32,
        pub gain1: f32,
        pub beta2: f32,
        pub gain2: f32,
        pub decay: f32,
        pub step_size: f32,
        pub root_correction: f32,
        pub eps: f32,
    }

    pub struct OptimizerStep {
        pub length: usize,
        /// The axes of `shape` that are in use; 0 unless the state is `Rank1`.
        pub axes: usize,
        pub shape: [usize; 5],
        pub split_weights: bool,
        pub bf16_grad: bool,
        pub state: State,
        pub param: Ptr<u8>,
        pub correction: Ptr<i8>,
        pub grad: Ptr<u8>,
        pub m: Ptr<u8>,
        pub v: Ptr<u8>,
        pub m_scales: Ptr<u8>,
        pub v_scales: Ptr<u8>,
        pub adamw: Adamw,
    }
}

pub unsafe fn launch(call: &OptimizerStep, context: &mut Context) -> Result {
    at_plain_level!(context.level(), S => run::<S>(call, context))
}

unsafe fn run<S: Simd>(_call: &OptimizerStep, _context: &mut Context) -> Result {
    Err(Error::Unsupported)
}
