use crate::attention::backward::run;
use crate::{Context, Ptr, Result};

arguments! {
    pub struct AttentionBackward {
        pub batch: usize,
        pub heads: usize,
        pub kv_heads: usize,
        pub queries: usize,
        pub keys: usize,
        pub dim: usize,
        pub value_dim: usize,
        pub causal: bool,
        pub q: Ptr<f32>,
        pub k: Ptr<f32>,
        pub v: Ptr<f32>,
        pub key_lengths: Ptr<i32>,
        pub out: Ptr<f32>,
        pub log_sum_exp: Ptr<f32>,
        pub dout: Ptr<f32>,
        pub dq: Ptr<f32>,
        pub dk: Ptr<f32>,
        pub dv: Ptr<f32>,
        pub scale: f32,
    }
}

pub unsafe fn launch(call: &AttentionBackward, context: &mut Context) -> Result {
    at_plain_level!(context.level(), S => run::<S>(call, context))
}
