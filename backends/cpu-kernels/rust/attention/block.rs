//! The online softmax of a few vectors of rows. Each lane is one row, so scores and sums are kept
//! transposed, keys and values are broadcast, and nothing is ever reduced across lanes.
use super::KEY_TILE;
use super::arithmetic::{Arithmetic, GROUP, sign_flip};
use super::head::{Head, Spare};
use super::pack::{self, Panel, Source};
use super::products::{self, Tile};
use super::scratch::Arena;
use super::softmax;
use crate::ops::attention::Attention;
use crate::simd::Simd;
use crate::simd::dot::Dot;
use std::ops::Range;

/// The widest block whose sums for a group stay in registers beside the operands.
pub const fn most_vectors<A: Arithmetic>() -> usize {
    if A::Simd::REGISTERS >= 32 {
        4
    } else if products::has_room_for_twelve::<A::Scores>() {
        3
    } else {
        2
    }
}

/// Calls a product with the block's width as a constant.
macro_rules! with_vectors {
    ($block:expr, products::$name:ident::<$($kind:ty),*> $arguments:tt) => {
        match $block.vectors {
            4 if const { most_vectors::<A>() >= 4 } => products::$name::<$($kind),*, 4> $arguments,
            3 if const { most_vectors::<A>() >= 3 } => products::$name::<$($kind),*, 3> $arguments,
            2 => products::$name::<$($kind),*, 2> $arguments,
            _ => products::$name::<$($kind),*, 1> $arguments,
        }
    };
}

/// Every pointer leads to rows of `vectors` vectors: one row unless it says otherwise.
pub struct Block {
    rows: Range<usize>,
    pub vectors: usize,
    pub steps: usize,
    pub channels: usize,
    /// Numbers of keys.
    pub seen_by_any: usize,
    seen_by_all: usize,
    seen: *mut i32,
    pub scales: *mut f32,
    /// What a score starts from, to cancel the flipped signs of the keys.
    pub offsets: *mut i32,
    max: *mut f32,
    /// `max`, raised by the scores of the current tile, hidden ones included.
    pub tile_max: *mut f32,
    /// What the sums must be multiplied by before the current tile is added.
    pub shrink: *mut f32,
    totals: *mut f32,
    /// A row for each step.
    pub queries: *mut i32,
    /// A row for each channel.
    pub sums: *mut f32,
}

impl Block {
    pub fn lay_out<A: Arithmetic>(call: &Attention, rows: Range<usize>, arena: &mut Arena) -> Self {
        let vectors = rows.len().div_ceil(A::Simd::LANES);
        let width = vectors * A::Simd::LANES;
        let steps = call.dim.div_ceil(A::Scores::CODES);
        let channels = call.value_dim.next_multiple_of(GROUP);
        Self {
            rows,
            vectors,
            steps,
            channels,
            seen_by_any: 0,
            seen_by_all: call.keys,
            seen: arena.take(width),
            scales: arena.take(width),
            offsets: arena.take(width),
            max: arena.take(width),
            tile_max: arena.take(width),
            shrink: arena.take(width),
            totals: arena.take(width),
            queries: arena.take(steps.next_multiple_of(4) * width),
            sums: arena.take(channels * width),
        }
    }

    /// Packs the queries, and sets the state to that of no keys.
    pub unsafe fn start<A: Arithmetic>(&mut self, head: &Head, spare: Spare) {
        let (first, count) = (self.rows.start, self.rows.len());
        let width = self.vectors * A::Simd::LANES;
        head.each_row::<A>(first, count, |lane, seen, scale| {
            self.seen_by_any = self.seen_by_any.max(seen);
            self.seen_by_all = self.seen_by_all.min(seen);
            *self.seen.add(lane) = seen as i32;
            *self.scales.add(lane) = scale;
        });
        for lane in count..width {
            (*self.seen.add(lane), *self.scales.add(lane)) = (0, 0.0);
        }
        let rows = head.q.read(first, count, width, spare.rows);
        pack::along_rows::<A::Scores, false>(rows, self.steps, Panel::by_step(self.queries, width));
        self.clear::<A::Simd, A::Scores>(head.call.dim);
    }

    unsafe fn clear<S: Simd, D: Dot<Simd = S>>(&self, dim: usize) {
        let width = self.vectors * S::LANES;
        // The last word of a query may have run into the next one.
        let own_bits = u32::MAX >> ((self.steps * D::CODES - dim) * 32 / D::CODES);
        S::vectorize(
            #[inline(always)]
            || {
                for lane in (0..width).step_by(S::LANES) {
                    let last = self.queries.add((self.steps - 1) * width + lane);
                    S::store_i(last, S::and(S::load_i(last), S::splat_i(own_bits as i32)));
                    let mut excess = S::splat_i(0);
                    for step in 0..if D::UNSIGNED_B { self.steps } else { 0 } {
                        let queries = S::load_i(self.queries.add(step * width + lane));
                        excess = D::dot(excess, queries, S::splat_i(sign_flip::<D>()));
                    }
                    S::store_i(self.offsets.add(lane), S::sub_i(S::splat_i(0), excess));
                    S::store(self.max.add(lane), S::splat(f32::MIN));
                    S::store(self.tile_max.add(lane), S::splat(f32::MIN));
                    S::store(self.totals.add(lane), S::zero());
                    for channel in 0..self.channels {
                        S::store(self.sums.add(channel * width + lane), S::zero());
                    }
                }
            },
        )
    }

    /// The groups of a tile in which some row sees a key.
    pub fn groups_in(&self, tile: &Tile) -> usize {
        KEY_TILE.min(self.seen_by_any.saturating_sub(tile.first)).div_ceil(GROUP)
    }

    pub unsafe fn score<A: Arithmetic>(&self, tile: &Tile, groups: usize) {
        with_vectors!(self, products::score::<A::Simd, A::Scores>(self, tile, groups))
    }

    pub unsafe fn accumulate<A: Arithmetic>(&self, tile: &Tile, groups: usize) {
        with_vectors!(self, products::accumulate::<A::Simd, A::Values>(self, tile, groups))
    }

    /// Hides scores from the rows of one vector that must not see them, and gives the new maximum.
    #[inline(always)]
    unsafe fn mask<S: Simd>(&self, tile: &Tile, groups: usize, lane: usize) -> S::F {
        let mut left = S::sub_i(S::load_i(self.seen.add(lane)), S::splat_i(tile.first as i32));
        let mut max = S::load(self.max.add(lane));
        for key in 0..groups * GROUP {
            let at = tile.scores.add(key * self.vectors * S::LANES + lane);
            let visible = S::lt_i(S::splat_i(0), left);
            let score = S::select(visible, S::load(at), S::splat(f32::NEG_INFINITY));
            S::store(at, score);
            (max, left) = (S::max(max, score), S::sub_i(left, S::splat_i(1)));
        }
        max
    }

    /// Replaces the scores with words of weights, and updates `max`, `shrink` and `totals`.
    pub unsafe fn weigh<S: Simd, A: Arithmetic<Simd = S>>(&self, tile: &Tile, groups: usize) {
        let (scores, width) = (tile.scores, self.vectors * S::LANES);
        let masked = self.seen_by_all < tile.first + groups * GROUP;
        S::vectorize(
            #[inline(always)]
            move || {
                for lane in (0..width).step_by(S::LANES) {
                    let old_max = S::load(self.max.add(lane));
                    let max = if masked {
                        self.mask::<S>(tile, groups, lane)
                    } else {
                        S::load(self.tile_max.add(lane))
                    };
                    let shrink = softmax::shrink::<S>(old_max, max);
                    S::store(self.max.add(lane), max);
                    S::store(self.tile_max.add(lane), max);
                    S::store(self.shrink.add(lane), shrink);
                    let mut total = S::zero();
                    for group in 0..groups {
                        let from = scores.add(group * GROUP * width + lane);
                        let weights = softmax::weights::<S, A>(from, width, max, &mut total);
                        let to = scores.add(group * GROUP / A::Values::CODES * width + lane);
                        for (i, weights) in weights.chunks_exact(A::Values::CODES).enumerate() {
                            S::store_i(to.add(i * width).cast(), softmax::word::<S>(weights));
                        }
                    }
                    let totals = self.totals.add(lane);
                    S::store(totals, S::mul_add(S::load(totals), shrink, total));
                }
            },
        )
    }

    /// Divides the sums by the totals, and writes them out as rows.
    pub unsafe fn finish<A: Arithmetic>(&self, head: &Head, spare: Spare) {
        let (count, value_dim) = (self.rows.len(), head.call.value_dim);
        let value_scales = A::CODED_WEIGHTS.then(|| head.value_scales());
        self.normalize::<<A::Simd as Simd>::Plain>(value_dim, value_scales);
        let row_bytes = 4 * self.vectors * A::Simd::LANES;
        let sums = Source { start: self.sums.cast(), row_bytes, rows: self.channels };
        let out = head.out(self.rows.start);
        pack::transpose_exactly::<A::Simd>(sums, [count, value_dim], out, spare.widened);
        for (lane, row) in self.rows.clone().enumerate() {
            let (max, total) = (*self.max.add(lane), *self.totals.add(lane));
            head.write_log_sum_exp(row, *self.seen.add(lane) as usize, max, total);
        }
    }

    unsafe fn normalize<S: Simd>(&self, value_dim: usize, value_scales: Option<*const f32>) {
        let (sums, width) = (self.sums, self.vectors * S::LANES);
        S::vectorize(
            #[inline(always)]
            move || {
                for lane in (0..width).step_by(S::LANES) {
                    let sees_keys = S::lt_i(S::splat_i(0), S::load_i(self.seen.add(lane)));
                    let inverse = S::div(S::splat(1.0), S::load(self.totals.add(lane)));
                    for channel in 0..value_dim {
                        let at = sums.add(channel * width + lane);
                        let scale = value_scales.map_or(1.0, |scales| *scales.add(channel));
                        let mean = S::mul(S::mul(S::load(at), inverse), S::splat(scale));
                        S::store(at, S::select(sees_keys, mean, S::zero()));
                    }
                }
            },
        )
    }
}
