//! What brings a weight to rest when its gradient is 0. Core's `OptimizerStepSpec` has the contract,
//! and the rules hold the bound on a step.
use super::Tile;
use crate::stream::{Batch, Lanes};

/// What storing does to a first moment that decays.
#[derive(Clone, Copy)]
pub enum Rounds {
    Never,
    /// A small value keeps its code. `open` leaves the blocks' scales in the tile's room.
    InBlocks,
    /// No code stands for 0.
    AwayFromZero,
}

arguments! {
    pub struct Safeguards {
        pub on: bool,
        /// The logarithm of the number of elements that share a scale of `m`.
        pub block_bits: usize,
        pub idle_gain: f32,
        pub idle_level: f32,
        pub decay: f32,
    }
}

impl Safeguards {
    pub const OFF: Self =
        Self { on: false, block_bits: 0, idle_gain: 1.0, idle_level: 0.0, decay: 1.0 };

    /// Multiplies the small moments of a batch by `idle_gain`, where their gradient is 0.
    #[inline(always)]
    pub unsafe fn damp<S: Lanes>(
        self,
        tile: Tile,
        index: usize,
        m: Batch<S>,
        g: Batch<S>,
    ) -> Batch<S> {
        let sizes = each_vector!(k => S::abs(g[k]));
        let least = S::min(S::min(sizes[0], sizes[1]), S::min(sizes[2], sizes[3]));
        if !S::any(S::eq(least, S::zero())) {
            return m;
        }
        let scales = (&raw const (*tile.room).scales).cast::<f32>();
        each_vector!(k => {
            let level = self.idle_level * *scales.add((index + k * S::LANES) >> self.block_bits);
            let small = S::le(S::abs(m[k]), S::keep(S::eq(g[k], S::zero()), S::splat(level)));
            S::select(small, S::mul(m[k], S::splat(self.idle_gain)), m[k])
        })
    }

    /// The `fresh` weight, or the `old` one decayed where the gradient is 0.
    #[inline(always)]
    pub fn hold<S: Lanes>(self, old: S::F, fresh: S::F, g: S::F) -> S::F {
        S::select(S::eq(g, S::zero()), S::mul(old, S::splat(self.decay)), fresh)
    }
}
