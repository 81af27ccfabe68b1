use crate::simd::dot::Float;
use crate::ssd::scan;
use crate::{Context, Ptr, Result};

arguments! {
    pub struct Ssd {
        pub batch: usize,
        pub tokens: usize,
        pub heads: usize,
        pub head_dim: usize,
        pub groups: usize,
        pub state_dim: usize,
        /// At most `tokens`.
        pub chunk: usize,
        pub quantized: bool,
        pub x: Ptr<f32>,
        pub dt: Ptr<f32>,
        pub a: Ptr<f32>,
        pub b: Ptr<u8>,
        pub c: Ptr<u8>,
        pub skip: Ptr<f32>,
        pub scales: Ptr<f32>,
        pub state: Ptr<f32>,
        pub y: Ptr<f32>,
    }
}

impl Ssd {
    /// sB, sC and sCB.
    pub unsafe fn group_scales(&self, group: usize) -> [f32; 3] {
        [0, 1, 2].map(|part| *self.scales.at(part * self.groups + group))
    }

    /// The rows of sX and sS.
    pub fn channel_scales(&self, head: usize) -> [*mut f32; 2] {
        let row = |part: usize| 3 * self.groups + (part * self.heads + head) * self.head_dim;
        [self.scales.at(row(0)), self.scales.at(row(1))]
    }
}

pub unsafe fn launch(call: &Ssd, context: &mut Context) -> Result {
    #[cfg(target_arch = "x86_64")]
    if call.quantized && context.level().0 == crate::level::Kind::Avx2 {
        return scan::<crate::gemm::Avx2Clipped>(call, context);
    }
    if call.quantized {
        at_dot!(context.level(), D => scan::<D>(call, context))
    } else {
        at_plain_level!(context.level(), S => scan::<Float<S>>(call, context))
    }
}
