use crate::attention::run;
use crate::simd::dot::{Dot, Dots, Float};
use crate::{Context, Ptr, Result};

choices! {
    pub enum Precision { F32, I8F16, I8 }
}

arguments! {
    /// Both `attention` and `attention-forward`.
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
        pub key_capacity: usize,
        pub q: Ptr<u8>,
        pub k: Ptr<u8>,
        pub v: Ptr<u8>,
        pub q_scales: Ptr<f32>,
        pub k_scales: Ptr<f32>,
        pub v_scales: Ptr<f32>,
        pub key_lengths: Ptr<i32>,
        pub out: Ptr<f32>,
        pub log_sum_exp: Ptr<f32>,
        pub scale: f32,
    }
}

impl Attention {
    /// The queries of all the heads that share one K/V head.
    pub fn rows_per_kv_head(&self) -> usize {
        self.heads / self.kv_heads * self.queries
    }
}

pub unsafe fn launch(call: &Attention, context: &mut Context) -> Result {
    let level = context.level();
    match call.precision {
        Precision::F32 => at_plain_level!(level, S => run::<(Float<S>, Float<S>)>(call, context)),
        Precision::I8F16 => at_dot!(level, D => run::<(D, Float<SimdOf<D>>)>(call, context)),
        Precision::I8 => at_dot!(level, D => run::<(D, SevenBit<D>)>(call, context)),
    }
}

type SimdOf<D> = <D as Dot>::Simd;
type SevenBit<D> = <SimdOf<D> as Dots>::SevenBit;
