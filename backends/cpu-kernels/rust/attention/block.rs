//! The online softmax of a few vectors of rows. Each lane is one row, so scores and sums are kept
//! transposed, keys and values are broadcast, and nothing is ever reduced across lanes.
use super::KEY_TILE;
use super::arithmetic::{Arithmetic, GROUP, is_float, sign_flip, sums_to_f32};
use super::head::{Head, Spare};
use super::pack::{self, Panel, Source};
use super::scratch::Arena;
use super::softmax;
use crate::ops::attention::Attention;
use crate::simd::Simd;
use crate::simd::dot::{Dot, Words};
use std::ops::Range;

/// The widest block whose [`GROUP`] rows of sums fit the registers beside the operands.
pub const fn most_vectors<A: Arithmetic>() -> usize {
    // Pairs need a register for their products, and a WebAssembly engine keeps one for itself.
    let crowded = A::Scores::CODES == 2 || cfg!(target_arch = "wasm32");
    match A::Simd::REGISTERS {
        32.. => 4,
        _ if crowded => 2,
        _ => 3,
    }
}

/// Packed keys and values from the key `first` on, and room for one block's scores.
pub struct Tile {
    pub first: usize,
    pub keys: Panel,
    pub values: Panel,
    pub key_scales: [f32; KEY_TILE],
    pub scores: *mut f32,
}

/// Every pointer leads to rows of `vectors` vectors: one row unless it says otherwise.
pub struct Block {
    rows: Range<usize>,
    vectors: usize,
    steps: usize,
    channels: usize,
    /// Numbers of keys.
    pub seen_by_any: usize,
    seen_by_all: usize,
    seen: *mut i32,
    scales: *mut f32,
    /// What a score starts from, to cancel the flipped signs of the keys.
    offsets: *mut i32,
    max: *mut f32,
    shrink: *mut f32,
    totals: *mut f32,
    /// A row for each step.
    queries: *mut i32,
    /// A row for each channel.
    sums: *mut f32,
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
                    S::store(self.totals.add(lane), S::zero());
                    for channel in 0..self.channels {
                        S::store(self.sums.add(channel * width + lane), S::zero());
                    }
                }
            },
        )
    }

    /// Adds the keys of a tile, of which some row must see the first.
    pub unsafe fn add<A: Arithmetic>(&self, tile: &Tile) {
        match self.vectors {
            4 if const { most_vectors::<A>() >= 4 } => self.add_with::<A, 4>(tile),
            3 if const { most_vectors::<A>() >= 3 } => self.add_with::<A, 3>(tile),
            2 => self.add_with::<A, 2>(tile),
            _ => self.add_with::<A, 1>(tile),
        }
    }

    #[inline(always)]
    unsafe fn add_with<A: Arithmetic, const VECTORS: usize>(&self, tile: &Tile) {
        let groups = KEY_TILE.min(self.seen_by_any - tile.first).div_ceil(GROUP);
        self.score::<A::Simd, A::Scores, VECTORS>(tile, groups);
        self.weigh::<A::Simd, A>(tile, groups);
        self.accumulate::<A::Simd, A::Values, VECTORS>(tile, groups);
    }

    /// Writes a row of scores for each key, and leaves their maximum in `shrink`.
    unsafe fn score<S: Simd, D: Dot<Simd = S>, const VECTORS: usize>(
        &self,
        tile: &Tile,
        groups: usize,
    ) {
        let Self { steps, queries, offsets, scales, shrink: tile_max, .. } = *self;
        let Tile { keys, scores, ref key_scales, .. } = *tile;
        S::vectorize(
            #[inline(always)]
            move || {
                for vector in 0..VECTORS {
                    S::store(tile_max.add(vector * S::LANES), S::splat(f32::MIN));
                }
                for group in 0..groups {
                    let mut start = [S::splat_i(0); VECTORS];
                    for (vector, start) in start.iter_mut().enumerate().filter(|_| D::UNSIGNED_B) {
                        *start = S::load_i(offsets.add(vector * S::LANES));
                    }
                    let sums =
                        product::<D, VECTORS, false>(start, queries, keys.at(group, 0), steps);
                    let to = scores.add(group * GROUP * VECTORS * S::LANES);
                    for vector in 0..VECTORS {
                        let lane = vector * S::LANES;
                        let (scale, mut max) =
                            (S::load(scales.add(lane)), S::load(tile_max.add(lane)));
                        for (i, sums) in sums.iter().enumerate() {
                            let mut score = sums_to_f32::<D>(sums[vector]);
                            if !is_float::<D>() {
                                let key_scale = *key_scales.get_unchecked(group * GROUP + i);
                                score = S::mul(score, S::splat(key_scale));
                            }
                            score = S::mul(score, scale);
                            max = S::max(max, score);
                            S::store(to.add(i * VECTORS * S::LANES + lane), score);
                        }
                        S::store(tile_max.add(lane), max);
                    }
                }
            },
        )
    }

    /// Hides scores from the rows of one vector that must not see them, and gives the new maximum.
    #[inline(always)]
    unsafe fn mask<S: Simd>(&self, tile: &Tile, groups: usize, lane: usize) -> S::F {
        let mut left = S::sub_i(S::load_i(self.seen.add(lane)), S::splat_i(tile.first as i32));
        let mut max = S::splat(f32::MIN);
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
    unsafe fn weigh<S: Simd, A: Arithmetic<Simd = S>>(&self, tile: &Tile, groups: usize) {
        let (scores, width, codes) = (tile.scores, self.vectors * S::LANES, A::Values::CODES);
        let masked = self.seen_by_all < tile.first + groups * GROUP;
        S::vectorize(
            #[inline(always)]
            move || {
                for lane in (0..width).step_by(S::LANES) {
                    let old_max = S::load(self.max.add(lane));
                    let tile_max = match masked {
                        true => self.mask::<S>(tile, groups, lane),
                        false => S::load(self.shrink.add(lane)),
                    };
                    let max = S::max(old_max, tile_max);
                    let shrink = softmax::shrink::<S>(old_max, max);
                    S::store(self.max.add(lane), max);
                    S::store(self.shrink.add(lane), shrink);
                    let mut total = S::zero();
                    for step in 0..groups * GROUP / A::Values::CODES {
                        let mut word = S::splat_i(0);
                        for i in 0..A::Values::CODES {
                            let score = S::load(scores.add((step * codes + i) * width + lane));
                            let weights = softmax::weights::<A>(S::sub(score, max), &mut total);
                            word = match i {
                                0 if A::CODED_WEIGHTS => softmax::code::<S>(weights),
                                _ => {
                                    S::or(word, S::shl(weights, (i * 32 / A::Values::CODES) as u32))
                                }
                            };
                        }
                        S::store_i(scores.add(step * width + lane).cast(), word);
                    }
                    let totals = self.totals.add(lane);
                    S::store(totals, S::mul_add(S::load(totals), shrink, total));
                }
            },
        )
    }

    /// Shrinks the sums, and adds the tile's weighted values to them.
    unsafe fn accumulate<S: Simd, D: Dot<Simd = S>, const VECTORS: usize>(
        &self,
        tile: &Tile,
        groups: usize,
    ) {
        let Self { channels, sums, shrink, .. } = *self;
        let (values, weights) = (tile.values, tile.scores.cast());
        S::vectorize(
            #[inline(always)]
            move || {
                for group in 0..channels / GROUP {
                    let (start, steps) = ([S::splat_i(0); VECTORS], groups * GROUP / D::CODES);
                    let added =
                        product::<D, VECTORS, true>(start, weights, values.at(group, 0), steps);
                    let to = sums.add(group * GROUP * VECTORS * S::LANES);
                    for vector in 0..VECTORS {
                        let shrink = S::load(shrink.add(vector * S::LANES));
                        for (i, added) in added.iter().enumerate() {
                            let at = to.add((i * VECTORS + vector) * S::LANES);
                            let added = sums_to_f32::<D>(added[vector]);
                            S::store(at, S::mul_add(S::load(at), shrink, added));
                        }
                    }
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
        if count % 4 == 0 && value_dim == self.channels {
            return pack::transpose::<A::Simd>(sums, count, out, value_dim);
        }
        pack::transpose::<A::Simd>(sums, count, spare.widened, self.channels);
        for row in 0..count {
            let from = spare.widened.add(row * self.channels);
            out.add(row * value_dim).copy_from_nonoverlapping(from, value_dim);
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

/// Multiplies `steps` rows of vectors by as many groups of broadcast words. The vectors are the
/// operand `b` if `LANES_ARE_B`, and `a` if not.
#[inline(always)]
unsafe fn product<D: Dot, const VECTORS: usize, const LANES_ARE_B: bool>(
    start: [Words<D>; VECTORS],
    mut lanes: *const i32,
    mut words: *const i32,
    steps: usize,
) -> [[Words<D>; VECTORS]; GROUP] {
    let mut sums = [start; GROUP];
    let end = words.add(steps * GROUP);
    loop {
        let mut vectors = start;
        for (i, vector) in vectors.iter_mut().enumerate() {
            *vector = D::Simd::load_i(lanes.add(i * D::Simd::LANES));
        }
        for (i, sums) in sums.iter_mut().enumerate() {
            let word = D::Simd::splat_i(*words.add(i));
            for (sum, &vector) in sums.iter_mut().zip(&vectors) {
                *sum = match LANES_ARE_B {
                    true => D::dot(*sum, word, vector),
                    false => D::dot(*sum, vector, word),
                };
            }
        }
        (lanes, words) = (lanes.add(VECTORS * D::Simd::LANES), words.add(GROUP));
        if words == end {
            return sums;
        }
    }
}
