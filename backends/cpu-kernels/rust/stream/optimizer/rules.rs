//! Update rules.
use super::{Rescale, Rule, Units, Values};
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
        let weight = self.descent(1.0, 1.0).apply::<S>(old.weight, m, v);
        Values { weight, m, v }
    }
}

impl Rescale for Adamw {
    fn rescaled(self) -> (impl Rule, [Units; 2]) {
        let units = |beta: f32, gain: f32| Units { on_load: beta / gain, on_store: gain };
        let moments = [units(self.beta1, self.gain1), units(self.beta2, self.gain2)];
        (Sums(self.descent(self.gain1, self.gain2)), moments)
    }
}

impl Adamw {
    /// For moments in these units. All constant factors of the fraction go into two of them.
    #[inline(always)]
    fn descent(self, m_unit: f32, v_unit: f32) -> Descent {
        let root_unit = self.root_correction * v_unit.sqrt();
        Descent {
            decay: self.decay,
            rate: self.step_size * m_unit / root_unit,
            eps: self.eps / root_unit,
        }
    }
}

#[derive(Clone, Copy)]
struct Descent {
    decay: f32,
    rate: f32,
    eps: f32,
}

impl Descent {
    #[inline(always)]
    fn apply<S: Simd>(self, weight: S::F, m: S::F, v: S::F) -> S::F {
        let direction = S::div(m, S::add(S::sqrt(v), S::splat(self.eps)));
        S::neg_mul_add(direction, S::splat(self.rate), S::mul(weight, S::splat(self.decay)))
    }
}

/// AdamW on moments that arrive decayed and in units of their gains.
#[derive(Clone, Copy)]
struct Sums(Descent);

impl Rule for Sums {
    #[inline(always)]
    fn apply<S: Simd>(self, old: Values<S>, g: S::F) -> Values<S> {
        let (m, v) = (S::add(old.m, g), S::mul_add(g, g, old.v));
        Values { weight: self.0.apply::<S>(old.weight, m, v), m, v }
    }
}
