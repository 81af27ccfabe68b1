//! Update rules.
use super::{Rule, Values};
use crate::simd::Simd;

arguments! {
    /// Core's `AdamwScalars`.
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
}

impl Rule for Adamw {
    #[inline(always)]
    fn apply<S: Simd>(self, old: Values<S>, g: S::F) -> Values<S> {
        let m = S::mul_add(old.m, S::splat(self.beta1), S::mul(g, S::splat(self.gain1)));
        let v = S::mul_add(S::mul(g, S::splat(self.gain2)), g, S::mul(old.v, S::splat(self.beta2)));
        // Dividing the fraction through by the correction takes a product out of the loop.
        let direction = S::div(m, S::add(S::sqrt(v), S::splat(self.eps / self.root_correction)));
        let rate = S::splat(self.step_size / self.root_correction);
        let weight = S::neg_mul_add(direction, rate, S::mul(old.weight, S::splat(self.decay)));
        Values { weight, m, v }
    }
}
