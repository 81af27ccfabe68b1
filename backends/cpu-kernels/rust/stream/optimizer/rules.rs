//! Update rules.
use super::{Rescale, Rule, Units, Values};
use crate::simd::Simd;

arguments! {
    /// Core's `RuleScalars<'adamw'>`, and the safeguards' `slope`.
    pub struct Adamw {
        pub beta1: f32,
        pub gain1: f32,
        pub beta2: f32,
        pub gain2: f32,
        pub decay: f32,
        pub step_size: f32,
        pub root_correction: f32,
        pub eps: f32,
        pub slope: f32,
    }
}

impl Rule for Adamw {
    #[inline(always)]
    fn apply<S: Simd, const SAFE: bool>(self, old: Values<S>, g: S::F) -> Values<S> {
        let m = S::mul_add(old.m, S::splat(self.beta1), S::mul(g, S::splat(self.gain1)));
        let v = S::mul_add(S::mul(g, S::splat(self.gain2)), g, S::mul(old.v, S::splat(self.beta2)));
        Values { weight: self.descent(1.0, 1.0).apply::<S, SAFE>(old.weight, m, v), m, v }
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
    pub fn descent(self, m_unit: f32, v_unit: f32) -> Descent {
        let root_unit = self.root_correction * v_unit.sqrt();
        Descent {
            decay: self.decay,
            rate: self.step_size * m_unit / root_unit,
            eps: self.eps / root_unit,
            slope: self.slope * m_unit / root_unit,
        }
    }
}

/// The new weight is `decay * weight - rate * m / (sqrt(v) + eps)`, but for [`bounded`].
#[derive(Clone, Copy)]
pub struct Descent {
    pub decay: f32,
    pub rate: f32,
    pub eps: f32,
    pub slope: f32,
}

/// `m / divisor`. With `SAFE`, its magnitude is at most `1 / slope`.
#[inline(always)]
pub fn bounded<S: Simd, const SAFE: bool>(m: S::F, divisor: S::F, slope: f32) -> S::F {
    S::div(m, if SAFE { S::max(S::mul(S::abs(m), S::splat(slope)), divisor) } else { divisor })
}

impl Descent {
    #[inline(always)]
    fn apply<S: Simd, const SAFE: bool>(self, weight: S::F, m: S::F, v: S::F) -> S::F {
        let direction = bounded::<S, SAFE>(m, S::add(S::sqrt(v), S::splat(self.eps)), self.slope);
        S::neg_mul_add(direction, S::splat(self.rate), S::mul(weight, S::splat(self.decay)))
    }
}

/// AdamW on moments that arrive decayed and in units of their gains.
#[derive(Clone, Copy)]
struct Sums(Descent);

impl Rule for Sums {
    #[inline(always)]
    fn apply<S: Simd, const SAFE: bool>(self, old: Values<S>, g: S::F) -> Values<S> {
        let (m, v) = (S::add(old.m, g), S::mul_add(g, g, old.v));
        Values { weight: self.0.apply::<S, SAFE>(old.weight, m, v), m, v }
    }
}

arguments! {
    pub struct Sgd {
        pub beta1: f32,
        pub coupled_decay: f32,
        pub momentum_gain: f32,
        pub grad_gain: f32,
        pub decay: f32,
        pub step_size: f32,
    }
}

#[inline(always)]
fn moved<S: Simd>(weight: S::F, decay: f32, step_size: f32, direction: S::F) -> S::F {
    S::neg_mul_add(direction, S::splat(step_size), S::mul(weight, S::splat(decay)))
}

#[inline(always)]
fn blend<S: Simd>(old: S::F, beta: f32, fresh: S::F, gain: f32) -> S::F {
    S::mul_add(old, S::splat(beta), S::mul(fresh, S::splat(gain)))
}

impl Rule for Sgd {
    #[inline(always)]
    fn apply<S: Simd, const SAFE: bool>(self, old: Values<S>, gradient: S::F) -> Values<S> {
        let g = S::mul_add(old.weight, S::splat(self.coupled_decay), gradient);
        let m = S::mul_add(old.m, S::splat(self.beta1), g);
        let direction = blend::<S>(m, self.momentum_gain, g, self.grad_gain);
        Values { weight: moved::<S>(old.weight, self.decay, self.step_size, direction), m, ..old }
    }
}

#[derive(Clone, Copy)]
pub struct Lion(pub Adamw);

impl Rule for Lion {
    #[inline(always)]
    fn apply<S: Simd, const SAFE: bool>(self, old: Values<S>, g: S::F) -> Values<S> {
        let Adamw { beta1, gain1, beta2, gain2, decay, step_size, .. } = self.0;
        let mixed = blend::<S>(old.m, beta1, g, gain1);
        let unit =
            S::or(S::and(S::to_bits(mixed), S::splat_i(i32::MIN)), S::to_bits(S::splat(1.0)));
        let sign = S::select(S::eq(mixed, S::zero()), S::zero(), S::from_bits(unit));
        // The product is NaN where the gradient is not finite.
        let weight = moved::<S>(old.weight, decay, step_size, S::mul_add(mixed, S::zero(), sign));
        Values { weight, m: blend::<S>(old.m, beta2, g, gain2), ..old }
    }
}

/// In this rule and the next, `v` is the product of the element's factors.
#[derive(Clone, Copy)]
pub struct Factored(pub Adamw);

impl Rule for Factored {
    #[inline(always)]
    fn apply<S: Simd, const SAFE: bool>(self, old: Values<S>, g: S::F) -> Values<S> {
        let Adamw { beta1, gain1, decay, step_size, eps, slope, .. } = self.0;
        let m = blend::<S>(old.m, beta1, g, gain1);
        let direction = bounded::<S, SAFE>(m, S::add(old.v, S::splat(eps)), slope);
        Values { weight: moved::<S>(old.weight, decay, step_size, direction), m, ..old }
    }
}

#[derive(Clone, Copy)]
pub struct Adafactor(pub Adamw);

impl Rule for Adafactor {
    #[inline(always)]
    fn apply<S: Simd, const SAFE: bool>(self, old: Values<S>, g: S::F) -> Values<S> {
        let Adamw { beta1, gain1, decay, step_size, .. } = self.0;
        let m = blend::<S>(old.m, beta1, S::mul(g, old.v), gain1);
        Values { weight: moved::<S>(old.weight, decay, step_size, m), m, ..old }
    }
}
