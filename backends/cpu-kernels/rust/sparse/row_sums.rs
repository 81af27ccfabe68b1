//! Each block of a row's features is summed in registers over the row's edges, while the same block
//! of a later edge is fetched.
use super::features::{Bytes, Features, Floats, Nibbles};
use super::{Output, prefetch};
use crate::ops::spmm::{Spmm, Weights};
use crate::simd::streams::Fetcher;
use crate::stream::Lanes;
use std::ops::Range;

// The kinds of weights. Plain ones are floats or bytes in the order of the edges.
pub const UNWEIGHTED: u8 = 0;
pub const PLAIN_WEIGHTS: u8 = 1;
pub const ANY_WEIGHTS: u8 = 2;

/// Some edges of one row.
pub struct Chunk {
    pub edges: Range<usize>,
    /// The first elements of the matrix in `x`, and of the row in `y`.
    pub matrix: usize,
    pub row: usize,
    pub scale: f32,
    /// Operands are fetched so many edges ahead.
    pub distance: usize,
    /// Whether `y` holds the sums of earlier edges.
    pub continues: bool,
}

pub struct Task {
    pub call: Spmm,
    pub width: usize,
    /// Features are fetched so many bytes along their row.
    pub lead: usize,
    pub fetcher: Fetcher,
    pub bypasses_cache: bool,
    pub output: Output,
}

impl Task {
    #[inline(always)]
    pub unsafe fn sum_chunk<S: Lanes, F: Features, const WEIGHTS: u8>(&self, chunk: &Chunk) {
        let Spmm { heads, cols, .. } = self.call;
        let mut done = 0;
        macro_rules! heads_at_once {
            ($($count:literal)*) => {$(
                while WEIGHTS != UNWEIGHTED && cols * $count == 8 * S::LANES && done + $count <= heads {
                    self.whole_block::<S, F, WEIGHTS, 8, $count>(chunk, done, done * cols);
                    done += $count;
                }
            )*};
        }
        heads_at_once!(8 4 2);
        for head in done..heads {
            let (mut column, end) = (head * cols, (head + 1) * cols);
            macro_rules! blocks_of {
                ($($vectors:literal)*) => {$(
                    while column + $vectors * S::LANES <= end {
                        self.whole_block::<S, F, WEIGHTS, $vectors, 1>(chunk, head, column);
                        column += $vectors * S::LANES;
                    }
                )*};
            }
            if F::fills_bytes(cols) {
                blocks_of!(8 4 2 1);
            }
            while column < end {
                self.ragged_block::<S, F, WEIGHTS>(chunk, head, column, S::LANES.min(end - column));
                column += S::LANES;
            }
        }
    }

    /// The vectors are shared evenly among `HEADS` heads, from `head` on.
    #[inline(always)]
    unsafe fn whole_block<
        S: Lanes,
        F: Features,
        const WEIGHTS: u8,
        const VECTORS: usize,
        const HEADS: usize,
    >(
        &self,
        chunk: &Chunk,
        head: usize,
        column: usize,
    ) {
        let Spmm { heads, weights, col_scales, y, .. } = self.call;
        let weights_suit = match HEADS {
            1 => WEIGHTS == UNWEIGHTED || (WEIGHTS == PLAIN_WEIGHTS && heads == 1),
            4 => heads == 4 && weights.bits == 8,
            _ => false,
        };
        let in_fours = S::MULTIPLIES_BYTES && F::BITS == 8 && VECTORS >= 4 && weights_suit;
        let sums = if in_fours && chunk.distance >= 3 {
            self.sums_in_fours::<S, WEIGHTS, VECTORS, HEADS>(chunk, column)
        } else {
            self.sums::<S, F, WEIGHTS, VECTORS, HEADS>(chunk, head, column)
        };
        for (k, &sum) in sums.iter().enumerate() {
            let to = y.at(chunk.row + column + k * S::LANES);
            let mut values = S::mul(F::to_f32::<S>(sum), S::splat(chunk.scale));
            if !col_scales.is_null() {
                values = S::mul(values, S::load(col_scales.at(column + k * S::LANES)));
            }
            if chunk.continues {
                S::store(to, S::add(values, S::load(to)));
            } else if self.bypasses_cache {
                S::store_bypassing(to, values);
            } else {
                S::store(to, values);
            }
        }
    }

    #[inline(always)]
    unsafe fn sums<
        S: Lanes,
        F: Features,
        const WEIGHTS: u8,
        const VECTORS: usize,
        const HEADS: usize,
    >(
        &self,
        chunk: &Chunk,
        head: usize,
        column: usize,
    ) -> [S::I; VECTORS] {
        let Spmm { sources, x, .. } = self.call;
        let (x, row_bytes) = (x.skip(F::bytes(chunk.matrix + column)), F::bytes(self.width));
        let mut sums = [S::splat_i(0); VECTORS];
        for edge in chunk.edges.clone() {
            let later = sources.unchecked(edge + chunk.distance);
            prefetch(
                self.fetcher,
                x.at(later.wrapping_mul(row_bytes).wrapping_add(self.lead)),
                F::bytes(VECTORS * S::LANES),
            );
            let from = x.at(sources.of(edge) * row_bytes);
            let weights = self.weights::<S, F, WEIGHTS, HEADS>(chunk, edge, head);
            for (k, sum) in sums.iter_mut().enumerate() {
                let features = F::load::<S>(from.add(F::bytes(k * S::LANES)));
                *sum = accumulate::<S, F>(*sum, weights[k * HEADS / VECTORS], features);
            }
        }
        sums
    }

    /// The same for bytes, four edges at a time. Up to three edges past the chunk's count as zero.
    #[inline(always)]
    unsafe fn sums_in_fours<
        S: Lanes,
        const WEIGHTS: u8,
        const VECTORS: usize,
        const HEADS: usize,
    >(
        &self,
        chunk: &Chunk,
        column: usize,
    ) -> [S::I; VECTORS] {
        let Spmm { sources, weights, x, .. } = self.call;
        let x = x.skip(chunk.matrix + column);
        let signed = WEIGHTS != UNWEIGHTED && weights.mask < 0;
        let mut sums = [[S::splat_i(0); 4]; 2];
        for edge in chunk.edges.clone().step_by(4) {
            let later = each_vector!(k => sources.unchecked(edge + chunk.distance - k));
            for source in later {
                prefetch(self.fetcher, x.at(source.wrapping_mul(self.width)), VECTORS * S::LANES);
            }
            let four = self.four_weights::<S, WEIGHTS, HEADS>(chunk, edge);
            let from = each_vector!(k => x.at(sources.of(edge + k) * self.width));
            for (batch, sums) in sums.iter_mut().enumerate().take(VECTORS / 4) {
                let rows = each_vector!(k => S::load_i(from[k].add(batch * S::BATCH).cast()));
                *sums = S::weigh_four(rows, four[batch], signed, *sums);
            }
        }
        let ordered = [S::order_weighed(sums[0]), S::order_weighed(sums[1])];
        std::array::from_fn(|k| ordered[k / 4][k % 4])
    }

    /// The weights of four edges, as `weigh_four` takes them for each of two batches of features.
    #[inline(always)]
    unsafe fn four_weights<S: Lanes, const WEIGHTS: u8, const HEADS: usize>(
        &self,
        chunk: &Chunk,
        edge: usize,
    ) -> [S::I; 2] {
        let values = self.call.weights.values;
        let own = S::splat_i((u32::MAX >> (32 - 8 * (chunk.edges.end - edge).min(4))) as i32);
        if WEIGHTS == UNWEIGHTED {
            return [S::and(S::splat_u8(1), own); 2];
        } else if HEADS == 1 {
            return [S::and(S::splat_i(values.at(edge).cast::<i32>().read_unaligned()), own); 2];
        }
        let by_edge = each_vector!(k => {
            let id = self.id_of::<WEIGHTS>(edge + k, chunk.distance - 3);
            values.at(4 * id).cast::<u32>().read_unaligned()
        });
        let by_edge = S::repeat_u8(&std::mem::transmute::<[u32; 4], [u8; 16]>(by_edge));
        // Each half of a batch is one head.
        let [a, b, c, d] =
            each_vector!(head => S::splat_i(0x0c08_0400 + 0x0101_0101 * head as i32));
        let half = S::first_lanes(S::LANES / 2);
        [
            S::and(S::shuffle_u8(by_edge, S::select_i(half, a, b)), own),
            S::and(S::shuffle_u8(by_edge, S::select_i(half, c, d)), own),
        ]
    }

    /// Up to one vector, which may start inside a byte.
    #[inline(always)]
    unsafe fn ragged_block<S: Lanes, F: Features, const WEIGHTS: u8>(
        &self,
        chunk: &Chunk,
        head: usize,
        column: usize,
        count: usize,
    ) {
        let Spmm { sources, batch, x, col_scales, y, .. } = self.call;
        let (first, length) = (chunk.matrix + column, batch * sources.count * self.width);
        let mut sum = S::splat_i(0);
        for edge in chunk.edges.clone() {
            let later = sources.unchecked(edge + chunk.distance);
            prefetch(
                self.fetcher,
                x.at(F::bytes(later.wrapping_mul(self.width).wrapping_add(first))),
                F::bytes(count),
            );
            let features =
                F::load_any::<S>(x, (first + sources.of(edge) * self.width, count), length);
            let [weight] = self.weights::<S, F, WEIGHTS, 1>(chunk, edge, head);
            sum = accumulate::<S, F>(sum, weight, features);
        }
        let mut values = S::mul(F::to_f32::<S>(sum), S::splat(chunk.scale));
        if !col_scales.is_null() {
            values = S::mul(values, S::load_first(col_scales.at(column), count));
        }
        if chunk.continues {
            let to = y.at(chunk.row + column);
            S::store_first(to, S::add(values, S::load_first(to, count)), count);
        } else {
            self.output.store::<S>(chunk.row + column, values, count);
        }
    }

    #[inline(always)]
    unsafe fn weights<S: Lanes, F: Features, const WEIGHTS: u8, const HEADS: usize>(
        &self,
        chunk: &Chunk,
        edge: usize,
        head: usize,
    ) -> [Option<S::I>; HEADS] {
        let mut weights = [None; HEADS];
        if WEIGHTS == UNWEIGHTED {
            return weights;
        }
        let Spmm { heads, weights: Weights { bits, mask, values, .. }, .. } = self.call;
        let id = self.id_of::<WEIGHTS>(edge, chunk.distance);
        for (k, weight) in weights.iter_mut().enumerate() {
            let index = id * heads + head + k;
            *weight = Some(S::splat_i(match bits {
                _ if F::FLOAT => Floats::element(values, index),
                _ if WEIGHTS == PLAIN_WEIGHTS || bits == 8 => Bytes::element(values, index) & mask,
                _ => Nibbles::element(values, index) & mask,
            }));
        }
        weights
    }

    /// Where an edge's weights are. If they are scattered, it asks for those of a later edge.
    #[inline(always)]
    unsafe fn id_of<const WEIGHTS: u8>(&self, edge: usize, distance: usize) -> usize {
        let Spmm { graph, heads, weights: Weights { bits, values, edge_ids, .. }, .. } = self.call;
        if WEIGHTS != ANY_WEIGHTS || edge_ids.is_null() {
            return edge;
        }
        let later = *edge_ids.at(edge + distance) as usize;
        self.fetcher.fetch(values.at(later.wrapping_mul(heads).wrapping_mul(bits / 4) / 2), 1, 0);
        (*edge_ids.at(edge) as usize).min(graph.edges - 1)
    }
}

#[inline(always)]
fn accumulate<S: Lanes, F: Features>(sum: S::I, weight: Option<S::I>, features: S::I) -> S::I {
    match weight {
        Some(weight) => F::mul_add::<S>(weight, features, sum),
        None => F::add::<S>(sum, features),
    }
}
