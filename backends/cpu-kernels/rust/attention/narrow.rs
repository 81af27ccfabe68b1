//! Attention for the few rows of decoding, which would leave most lanes of a block empty. Vectors
//! run along a token instead, and keys and f32 values are read where they lie.
use super::arithmetic::{Arithmetic, sums_to_f32};
use super::head::{Head, Spare};
use super::narrow_scores::score;
use super::pack::{self, Panel, Source};
use super::scratch::Arena;
use super::{KEY_TILE, Strategy, softmax};
use crate::ops::attention::Attention;
use crate::simd::dot::{Dot, Words};
use crate::simd::steps::{anchored, repeat_steps};
use crate::simd::{MAX_LANES, Simd};
use std::marker::PhantomData;
use std::ops::Range;

/// With more rows to a K/V head, blocks are faster.
pub const fn most_rows<A: Arithmetic>() -> usize {
    if A::Scores::CODES == 4 { A::Simd::LANES / 2 } else { A::Simd::LANES }
}

pub struct Row {
    /// The number of keys that it sees.
    seen: usize,
    scale: f32,
    max: f32,
    total: f32,
    /// What the sums must be multiplied by before the current tile is added.
    shrink: f32,
    /// Whole vectors of words, filled up with zeros.
    pub query: *mut i32,
    /// What the products of `query` exceed their scores by, if keys go in unsigned.
    pub excess: i32,
    /// The current tile's scores, and then its words of weights.
    pub scores: *mut f32,
    sums: *mut f32,
}

pub struct Narrow<A> {
    spare: Spare,
    /// Holds values only if they are codes.
    values: Panel,
    rows: *mut Row,
    state: *mut u8,
    arithmetic: PhantomData<A>,
}

impl<A: Arithmetic> Strategy for Narrow<A> {
    const ROW_STEP: usize = 1;
    const EFFICIENT_ROWS: usize = MAX_LANES;

    fn row_limit(_: &Attention) -> usize {
        most_rows::<A>()
    }

    fn lay_out(call: &Attention, rows: usize, arena: &mut Arena) -> Self {
        let channels = call.value_dim.next_multiple_of(MAX_LANES);
        Self {
            spare: arena.spare(call),
            values: Panel::by_step(arena.take(KEY_TILE / A::Values::CODES * channels), channels),
            rows: arena.take(rows),
            state: arena.take(rows * Arena::bytes_for(|arena| Row::lay_out(call, arena))),
            arithmetic: PhantomData,
        }
    }

    unsafe fn attend(&mut self, head: &Head, range: Range<usize>) {
        let call = head.call;
        let mut arena = Arena::new(self.state);
        head.each_row::<A>(range.start, range.len(), |i, seen, scale| {
            let mut row = Row { seen, scale, ..Row::lay_out(call, &mut arena) };
            head.q.copy_row(range.start + i, self.spare.rows);
            row.set_query::<A::Simd, A::Scores>(self.spare.rows, call.dim);
            row.sums.write_bytes(0, call.value_dim.next_multiple_of(MAX_LANES));
            self.rows.add(i).write(row);
        });
        let rows = std::slice::from_raw_parts_mut(self.rows, range.len());
        let end = rows.iter().map(|row| row.seen).max().unwrap_or(0);
        let mut key_scales = [0.0; KEY_TILE];
        for first in (0..end).step_by(KEY_TILE) {
            let count = KEY_TILE.min(head.length - first);
            if A::QUANTIZED {
                head.key_scales(first, count, &mut key_scales);
            }
            let keys = head.keys(first, count, self.spare);
            let upcoming = [head.v.onward(first), head.k.onward(first + KEY_TILE)];
            score::<A::Simd, A::Scores>(rows, keys, upcoming);
            for row in rows.iter_mut().filter(|row| row.seen > first) {
                row.weigh::<A::Simd, A>(KEY_TILE.min(row.seen - first), &key_scales);
            }
            let values =
                self.value_words(head.values::<A>(first, count, self.spare), call.value_dim);
            for row in rows.iter().filter(|row| row.seen > first) {
                row.accumulate::<A::Simd, A::Values>(values, call.value_dim);
            }
        }
        for (row, index) in rows.iter().zip(range) {
            row.finish::<A>(head, index);
        }
    }
}

impl<A: Arithmetic> Narrow<A> {
    /// A row of words for each step.
    unsafe fn value_words(&self, values: Source, value_dim: usize) -> Source {
        if !A::CODED_WEIGHTS {
            return values;
        }
        pack::across_rows::<A::Values>(values, value_dim, self.values);
        let Panel { start, step_stride, .. } = self.values;
        let rows = values.rows / A::Values::CODES;
        Source { start: start.cast(), row_bytes: 4 * step_stride, rows }
    }
}

impl Row {
    fn lay_out(call: &Attention, arena: &mut Arena) -> Self {
        Self {
            seen: 0,
            scale: 0.0,
            max: f32::MIN,
            total: 0.0,
            shrink: 1.0,
            query: arena.take(call.dim.next_multiple_of(4 * MAX_LANES)),
            excess: 0,
            scores: arena.take(KEY_TILE),
            sums: arena.take(call.value_dim),
        }
    }

    /// Replaces the scores with weights, which are zero from the key `seen` on.
    unsafe fn weigh<S: Simd, A: Arithmetic<Simd = S>>(
        &mut self,
        seen: usize,
        key_scales: &[f32; KEY_TILE],
    ) {
        let Self { scores, scale, .. } = *self;
        S::vectorize(
            #[inline(always)]
            move || {
                let mut max = S::splat(self.max);
                for key in (0..KEY_TILE).step_by(S::LANES) {
                    let mut score = S::load(scores.add(key));
                    if A::QUANTIZED {
                        score = S::mul(score, S::load(key_scales.as_ptr().add(key)));
                    }
                    let visible = S::lt_i(S::lane_indices(), S::splat_i(seen as i32 - key as i32));
                    score = S::mul(score, S::splat(scale));
                    score = S::select(visible, score, S::splat(f32::NEG_INFINITY));
                    max = S::max(max, score);
                    S::store(scores.add(key), score);
                }
                let old_max = std::mem::replace(&mut self.max, S::reduce_max(max));
                let (max, mut total) = (S::splat(self.max), S::zero());
                for first in (0..KEY_TILE).step_by(4 * S::LANES) {
                    let four =
                        softmax::weights::<S, A>(scores.add(first), S::LANES, max, &mut total);
                    for (i, &weights) in four.iter().enumerate() {
                        let (key, codes) = (first + i * S::LANES, softmax::code::<S>(weights));
                        match A::Values::CODES {
                            1 => S::store_i(scores.add(key).cast(), weights),
                            2 => S::store_u16(scores.cast::<u16>().add(key), codes),
                            _ => S::store_u8(scores.cast::<u8>().add(key), codes),
                        }
                    }
                }
                self.shrink = S::reduce_max(softmax::shrink::<S>(S::splat(old_max), max));
                self.total = self.total * self.shrink + S::reduce_sum(total);
            },
        )
    }

    unsafe fn accumulate<S: Simd, D: Dot<Simd = S>>(&self, values: Source, value_dim: usize) {
        S::vectorize(
            #[inline(always)]
            move || {
                let mut channel = 0;
                while channel < value_dim {
                    channel += match (value_dim - channel).div_ceil(S::LANES) {
                        8.. => self.accumulate_part::<S, D, 8>(values, channel),
                        4.. => self.accumulate_part::<S, D, 4>(values, channel),
                        2.. => self.accumulate_part::<S, D, 2>(values, channel),
                        _ => self.accumulate_part::<S, D, 1>(values, channel),
                    };
                }
            },
        )
    }

    /// Adds the weighted values of `VECTORS` vectors of channels, and gives the number of channels.
    #[inline(always)]
    unsafe fn accumulate_part<S: Simd, D: Dot<Simd = S>, const VECTORS: usize>(
        &self,
        values: Source,
        channel: usize,
    ) -> usize {
        let mut added: [Words<D>; VECTORS] = [S::splat_i(0); VECTORS];
        let weights = self.scores.cast::<i32>().cast_const();
        repeat_steps(
            (weights..weights.add(values.rows), 1),
            (values.start.add(4 * channel), values.row_bytes),
            #[inline(always)]
            |weights, words| {
                let (weights, words) = (S::splat_i(*weights), anchored(words.cast::<i32>()));
                for (i, added) in added.iter_mut().enumerate() {
                    *added = D::dot(*added, S::load_i(words.add(i * S::LANES)), weights);
                }
            },
        );
        let (sums, shrink) = (self.sums.add(channel), S::splat(self.shrink));
        for (i, &added) in added.iter().enumerate() {
            let at = sums.add(i * S::LANES);
            S::store(at, S::mul_add(S::load(at), shrink, sums_to_f32::<D>(added)));
        }
        VECTORS * S::LANES
    }

    unsafe fn finish<A: Arithmetic>(&self, head: &Head, index: usize) {
        head.write_log_sum_exp(index, self.seen, self.max, self.total);
        let (out, inverse) = (head.out(index), 1.0 / self.total);
        for channel in 0..head.call.value_dim {
            let scale = if A::CODED_WEIGHTS { *head.value_scales().add(channel) } else { 1.0 };
            let mean = *self.sums.add(channel) * inverse * scale;
            *out.add(channel) = if self.seen > 0 { mean } else { 0.0 };
        }
    }
}
