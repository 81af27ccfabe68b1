//! How much of each token of a chunk is left at each later one.
use super::product::row_stride;
use crate::attention::{Arena, shrink};
use crate::simd::{MAX_LANES, Simd};
use std::f64::consts::LOG2_E;

pub struct Decay {
    steps: *mut f32,
    /// The running sum of `dt a` in base 2, as two floats: the difference of two large sums would
    /// lose its digits in one.
    high: *mut f32,
    low: *mut f32,
    /// What is left, at each token, of the state that entered the chunk.
    pub carried: *mut f32,
    /// The same at the last token.
    pub overall: f64,
}

impl Decay {
    pub fn lay_out(chunk: usize, arena: &mut Arena) -> Self {
        let [steps, high, low, carried] = [(); 4].map(|()| arena.take(row_stride(chunk)));
        Self { steps, high, low, carried, overall: 1.0 }
    }

    #[inline(always)]
    pub unsafe fn fill<S: Simd>(&mut self, dt: *const f32, stride: usize, length: usize, a: f32) {
        let (rate, mut sum) = (f64::from(a) * LOG2_E, 0.0);
        for token in 0..length + MAX_LANES {
            let step = if token < length { *dt.add(token * stride) } else { 0.0 };
            sum += f64::from(step) * rate;
            *self.steps.add(token) = step;
            *self.high.add(token) = sum as f32;
            *self.low.add(token) = (sum - f64::from(sum as f32)) as f32;
        }
        self.overall = sum.exp2();
        for token in (0..length).step_by(S::LANES) {
            S::store(
                self.carried.add(token),
                shrink::<S>(S::load(self.high.add(token)), S::zero()),
            );
        }
    }

    /// Whether less than `2^-halvings` is left at `token` of what was there at `earlier`, or else of
    /// the state that entered the chunk.
    #[inline(always)]
    pub unsafe fn has_faded(&self, earlier: Option<usize>, token: usize, halvings: f32) -> bool {
        earlier.map_or(0.0, |earlier| *self.high.add(earlier)) - *self.high.add(token) > halvings
    }

    /// The differences of the sums at a vector of tokens from that at `token`, in two parts.
    #[inline(always)]
    unsafe fn gaps<S: Simd>(&self, token: usize, vector: usize) -> [S::F; 2] {
        [
            S::sub(S::load(self.high.add(vector)), S::splat(*self.high.add(token))),
            S::sub(S::splat(*self.low.add(token)), S::load(self.low.add(vector))),
        ]
    }

    /// What is left at a vector of tokens from `first` on of what was there at `first`.
    #[inline(always)]
    pub unsafe fn onward<S: Simd>(&self, first: usize, vector: usize) -> S::F {
        let [high, low] = self.gaps::<S>(first, vector);
        shrink::<S>(high, low)
    }

    /// `dt` times the decay up to `token`, for a vector of tokens. Later lanes are unspecified.
    #[inline(always)]
    pub unsafe fn weights<S: Simd>(&self, token: usize, vector: usize) -> S::F {
        let [high, low] = self.gaps::<S>(token, vector);
        S::mul(shrink::<S>(low, high), S::load(self.steps.add(vector)))
    }
}
