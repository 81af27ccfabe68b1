//! The five products of a [`Chunk`] and a [`Tile`]. With `p` the weights and `ds` the gradient of
//! the unscaled scores: `p = exp(scale q kᵀ - lse)`, `dv += pᵀ dout`,
//! `ds = p scale (dout vᵀ - dot(out, dout))`, `dk += dsᵀ q` and `dq += ds k`.
use super::Task;
use super::chunk::{Chunk, Operand};
use super::tile::Tile;
use crate::attention::arithmetic::GROUP;
use crate::attention::pack::Source;
use crate::attention::products::{Sums, multiply_strided};
use crate::attention::softmax;
use crate::ops::attention_backward::AttentionBackward;
use crate::simd::Simd;
use crate::simd::dot::Float;
use std::f32::consts::LOG2_E;
use std::marker::PhantomData;

/// `weights` is room for the chunk's rows by the tile's keys. It holds `p`, and then `ds`.
pub unsafe fn add_gradients<S: Simd, const VECTORS: usize>(
    call: &AttentionBackward,
    task: &Task,
    chunk: &Chunk,
    tile: &Tile<S, VECTORS>,
    weights: *mut f32,
    mut upcoming: [Source; 2],
) {
    for (offset, _) in tile.strips() {
        let first_key = tile.keys.start + offset;
        if first_key >= chunk.seen_by_any() {
            break;
        }
        let first_row = chunk.first_row_to_see(first_key);
        let weights = weights.add(offset);
        let strip = Strip::<S, VECTORS> { chunk, first_key, first_row, weights, simd: PhantomData };
        strip.weigh(tile.k.strip(offset), call.scale * LOG2_E, upcoming[0]);
        if task.wants_dk_dv {
            strip.add_over_rows(&chunk.dout, tile.dv.strip(offset));
        }
        strip.differentiate(tile.v.strip(offset), call.scale, upcoming[1]);
        upcoming.iter_mut().for_each(|fetched| fetched.rows = 0);
        if task.wants_dk_dv {
            strip.add_over_rows(&chunk.q, tile.dk.strip(offset));
        }
    }
    if task.wants_dq {
        add_dq(chunk, tile, weights);
    }
}

impl Chunk {
    /// The start of the first group that has a row which sees `key`.
    fn first_row_to_see(&self, key: usize) -> usize {
        self.seen.partition_point(|&seen| seen as usize <= key) / GROUP * GROUP
    }
}

/// The chunk's rows from `first_row` on, by one strip of a tile.
#[derive(Clone, Copy)]
struct Strip<'a, S, const VECTORS: usize> {
    chunk: &'a Chunk,
    first_key: usize,
    first_row: usize,
    weights: *mut f32,
    simd: PhantomData<S>,
}

impl<S: Simd, const VECTORS: usize> Strip<'_, S, VECTORS> {
    const WIDTH: usize = Tile::<S, VECTORS>::STRIP;
    const PITCH: usize = Tile::<S, VECTORS>::KEYS;

    /// A group of rows of `left` times the strip's keys or values.
    #[inline(always)]
    unsafe fn along_rows(left: &Operand, row: usize, right: *const f32) -> Sums<Float<S>, VECTORS> {
        let words = left.packed.at(row / GROUP, 0).cast();
        multiply::<S, VECTORS>((right, Self::WIDTH), (words, GROUP, 1), left.length)
    }

    unsafe fn weigh(self, keys: *const f32, scale: f32, upcoming: Source) {
        S::vectorize(
            #[inline(always)]
            move || {
                let Self { chunk, first_key, first_row, weights, .. } = self;
                let (seen, log_totals) = (chunk.seen.as_ptr(), chunk.log_totals.as_ptr());
                for first in (first_row..chunk.rows).step_by(GROUP) {
                    upcoming.prefetch(first / GROUP);
                    let sums = Self::along_rows(&chunk.q, first, keys);
                    for (i, sums) in sums.iter().enumerate() {
                        let log_total = S::splat(*log_totals.add(first + i));
                        let mut exponents = [log_total; VECTORS];
                        for (exponent, &sum) in exponents.iter_mut().zip(sums) {
                            // Unfused, the score is the very one that the forward pass had.
                            let score = S::mul(S::from_bits(sum), S::splat(scale));
                            *exponent = S::at_most(S::sub(score, log_total), S::zero());
                        }
                        let to = weights.add((first + i) * Self::PITCH);
                        for (vector, &p) in
                            softmax::exp2::<S, VECTORS>(exponents).iter().enumerate()
                        {
                            S::store(to.add(vector * S::LANES), p);
                        }
                    }
                }
                for row in first_row..chunk.rows.next_multiple_of(GROUP) {
                    let visible = *seen.add(row) - first_key as i32;
                    if visible >= Self::WIDTH as i32 {
                        break;
                    }
                    for lane in (0..Self::WIDTH).step_by(S::LANES) {
                        let at = weights.add(row * Self::PITCH + lane);
                        let mask = S::lt_i(S::lane_indices(), S::splat_i(visible - lane as i32));
                        S::store(at, S::select(mask, S::load(at), S::zero()));
                    }
                }
            },
        )
    }

    /// Replaces `p` with `ds`.
    unsafe fn differentiate(self, values: *const f32, scale: f32, upcoming: Source) {
        S::vectorize(
            #[inline(always)]
            move || {
                let Self { chunk, first_row, weights, .. } = self;
                for first in (first_row..chunk.rows).step_by(GROUP) {
                    upcoming.prefetch(first / GROUP);
                    let sums = Self::along_rows(&chunk.dout, first, values);
                    for (i, sums) in sums.iter().enumerate() {
                        let offset = S::splat(*chunk.offsets.as_ptr().add(first + i));
                        for (vector, &sum) in sums.iter().enumerate() {
                            let at = weights.add((first + i) * Self::PITCH + vector * S::LANES);
                            let slope = S::mul_add(S::from_bits(sum), S::splat(scale), offset);
                            S::store(at, S::mul(S::load(at), slope));
                        }
                    }
                }
            },
        )
    }

    /// Adds the transpose of `left` times the weights to a strip of sums.
    unsafe fn add_over_rows(self, left: &Operand, to: *mut f32) {
        let (length, steps) = (left.length, self.chunk.rows - self.first_row);
        let rows = left.rows.add(self.first_row * length);
        let weights = self.weights.add(self.first_row * Self::PITCH);
        S::vectorize(
            #[inline(always)]
            move || {
                for channel in (0..length).step_by(GROUP) {
                    let words = (rows.add(channel), length, 1);
                    let sums = multiply::<S, VECTORS>((weights, Self::PITCH), words, steps);
                    add_to::<S, VECTORS>(to.add(channel * Self::WIDTH), Self::WIDTH, sums);
                }
            },
        )
    }
}

/// Here vectors run along a row of `dq`.
unsafe fn add_dq<S: Simd, const VECTORS: usize>(
    chunk: &Chunk,
    tile: &Tile<S, VECTORS>,
    weights: *const f32,
) {
    let (pitch, dq) = (chunk.q.length.next_multiple_of(S::LANES), chunk.dq);
    let (first_row, key_rows) = (chunk.first_row_to_see(tile.keys.start), tile.key_rows);
    S::vectorize(
        #[inline(always)]
        move || {
            let mut channel = 0;
            macro_rules! add_columns {
                ($vectors:expr) => {
                    while channel + $vectors * S::LANES <= pitch {
                        for row in (first_row..chunk.rows).step_by(GROUP) {
                            let seen = *chunk.seen.as_ptr().add(row + GROUP - 1) as usize;
                            let steps = seen.min(tile.keys.end) - tile.keys.start;
                            let gap = Tile::<S, VECTORS>::KEYS;
                            let (lanes, words) = (key_rows.add(channel), weights.add(row * gap));
                            let sums =
                                multiply::<S, $vectors>((lanes, pitch), (words, 1, gap), steps);
                            add_to::<S, $vectors>(dq.add(row * pitch + channel), pitch, sums);
                        }
                        channel += $vectors * S::LANES;
                    }
                };
            }
            add_columns!(VECTORS);
            if VECTORS > 2 {
                add_columns!(2);
            }
            add_columns!(1);
        },
    )
}

#[inline(always)]
unsafe fn multiply<S: Simd, const VECTORS: usize>(
    (lanes, lane_stride): (*const f32, usize),
    (words, word_stride, word_gap): (*const f32, usize, usize),
    steps: usize,
) -> Sums<Float<S>, VECTORS> {
    let (lanes, words) = ((lanes.cast(), lane_stride), (words.cast(), word_stride, word_gap));
    multiply_strided::<Float<S>, VECTORS, true>([S::splat_i(0); VECTORS], lanes, words, steps)
}

#[inline(always)]
unsafe fn add_to<S: Simd, const VECTORS: usize>(
    to: *mut f32,
    pitch: usize,
    sums: Sums<Float<S>, VECTORS>,
) {
    for (row, sums) in sums.iter().enumerate() {
        for (vector, &sum) in sums.iter().enumerate() {
            let at = to.add(row * pitch + vector * S::LANES);
            S::store(at, S::add(S::load(at), S::from_bits(sum)));
        }
    }
}
