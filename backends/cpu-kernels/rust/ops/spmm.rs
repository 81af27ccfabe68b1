//! Each block of a row's features is summed in registers over the row's edges, while the same block
//! of a later edge is fetched.
use crate::simd::streams::Fetcher;
use crate::sparse::features::{Bytes, FeatureType, Features, Floats, Nibbles};
use crate::sparse::{Graph, Output, Sources, prefetch, prefetch_distance};
use crate::stream::Lanes;
use crate::{Context, Ptr, Result};
use std::ops::Range;

arguments! {
    pub struct Weights {
        pub bits: usize,
        /// Keeps the bits of an unsigned code.
        pub mask: i32,
        pub values: Ptr<u8>,
        pub edge_ids: Ptr<u32>,
    }

    pub struct Spmm {
        pub graph: Graph,
        pub sources: Sources,
        pub batch: usize,
        /// 1 if there are no weights.
        pub heads: usize,
        pub cols: usize,
        pub features: FeatureType,
        pub weights: Weights,
        pub x: Ptr<u8>,
        pub row_scales: Ptr<f32>,
        pub col_scales: Ptr<f32>,
        pub y: Ptr<f32>,
    }
}

/// Codes cannot overflow in this many edges, and floats lose few digits.
const CHUNK_OF_CODES: usize = 8192;
const CHUNK_OF_FLOATS: usize = 512;

/// A result of more elements would only push the features out of the cache.
const LARGEST_CACHED_RESULT: usize = 1 << 22;

/// Few rows this long fit the cache, so rows with the same sources should follow each other.
const WIDE_ROW_BYTES: usize = 4096;
/// A wide row is fetched along itself, this far ahead.
const WIDE_LEAD_BYTES: usize = 1024;

pub unsafe fn launch(call: &Spmm, context: &mut Context) -> Result {
    at_plain_level!(context.level(), S => with_features!(call.features, F => {
        let Weights { bits, values, edge_ids, .. } = call.weights;
        match (values.is_null(), edge_ids.is_null() && (F::FLOAT || bits == 8)) {
            (true, _) => run::<S, F, UNWEIGHTED>(call, context),
            (_, true) => run::<S, F, PLAIN_WEIGHTS>(call, context),
            _ => run::<S, F, ANY_WEIGHTS>(call, context),
        }
    }))
}

// The kinds of weights. Plain ones are floats or bytes in the order of the edges.
const UNWEIGHTED: u8 = 0;
const PLAIN_WEIGHTS: u8 = 1;
const ANY_WEIGHTS: u8 = 2;

/// Some edges of one row.
struct Chunk {
    edges: Range<usize>,
    /// The first elements of the matrix in `x`, and of the row in `y`.
    matrix: usize,
    row: usize,
    scale: f32,
    /// Operands are fetched so many edges ahead.
    distance: usize,
    /// Whether `y` holds the sums of earlier edges.
    continues: bool,
}

struct Task {
    call: Spmm,
    width: usize,
    /// Features are fetched so many bytes along their row.
    lead: usize,
    fetcher: Fetcher,
    bypasses_cache: bool,
    output: Output,
}

unsafe fn run<S: Lanes, F: Features, const WEIGHTS: u8>(
    call: &Spmm,
    context: &mut Context,
) -> Result {
    let Spmm { graph, batch, heads, cols, .. } = *call;
    let wide = F::bytes(heads * cols) >= WIDE_ROW_BYTES;
    let order = if wide { Some(rows_by_first_source(call, context)?) } else { None };
    graph.in_parallel::<S>(
        context,
        (batch, heads * cols),
        #[inline(always)]
        |matrix, rows| {
            // The bookkeeping of a row can cost more than its sums, so usual widths are compiled apart.
            macro_rules! with_shapes {
                ($(($heads:literal, $cols:literal))*) => {
                    match (heads, cols) {
                        $(($heads, $cols) => {
                            vectorized!(S, {
                                let call = Spmm { heads: $heads, cols: $cols, ..*call };
                                sum_rows::<S, F, WEIGHTS>(call, matrix, rows, None)
                            })
                        })*
                        _ => sum_rows::<S, F, WEIGHTS>(*call, matrix, rows, order),
                    }
                };
            }
            with_shapes!((1, 1)(1, 4)(1, 16)(1, 128)(4, 32))
        },
    )
}

/// Wide rows come with the `order` to take them in.
#[inline(always)]
unsafe fn sum_rows<S: Lanes, F: Features, const WEIGHTS: u8>(
    call: Spmm,
    matrix: usize,
    rows: Range<usize>,
    order: Option<Ptr<u32>>,
) {
    let Spmm { graph, sources, batch, heads, cols, row_scales, y, .. } = call;
    let width = heads * cols;
    let (distance, lead) = match order {
        Some(_) => (0, WIDE_LEAD_BYTES),
        None => (prefetch_distance(F::bytes(width)), 0),
    };
    let bypasses_cache = batch * graph.rows * width > LARGEST_CACHED_RESULT
        && cols.is_multiple_of(16)
        && (y.at(0) as usize).is_multiple_of(64);
    let chunk_length = if F::FLOAT { CHUNK_OF_FLOATS } else { CHUNK_OF_CODES };
    let output_until = |row: usize| Output { y, end: (matrix * graph.rows + row) * width };
    let (fetcher, output) = (Fetcher::chosen(), output_until(rows.end));
    let mut task = Task { call, width, lead, fetcher, bypasses_cache, output };
    for mut row in rows {
        if let Some(order) = order {
            row = *order.at(row) as usize;
            task.output = output_until(row + 1);
        }
        let Range { start: first, end } = graph.edges_of(row);
        let mut start = first;
        loop {
            task.sum_chunk::<S, F, WEIGHTS>(&Chunk {
                edges: start..end.min(start + chunk_length),
                distance: distance.min(graph.edges - end),
                matrix: matrix * sources.count * width,
                row: (matrix * graph.rows + row) * width,
                scale: if row_scales.is_null() { 1.0 } else { *row_scales.at(row) },
                continues: start > first,
            });
            start += chunk_length;
            if start >= end {
                break;
            }
        }
    }
    if bypasses_cache {
        S::finish_bypass();
    }
}

unsafe fn rows_by_first_source(call: &Spmm, context: &mut Context) -> Result<Ptr<u32>> {
    let Spmm { graph, sources, .. } = call;
    let [order] = context.workspace([4 * graph.rows as u64])?.map(Ptr::cast::<u32>);
    (0..graph.rows).for_each(|row| order.at(row).write(row as u32));
    let first_source = |row: u32| sources.of(graph.ahead(graph.start(row as usize), 0));
    order.slice_mut(0, graph.rows).sort_unstable_by_key(|&row| (first_source(row), row));
    Ok(order)
}

impl Task {
    #[inline(always)]
    unsafe fn sum_chunk<S: Lanes, F: Features, const WEIGHTS: u8>(&self, chunk: &Chunk) {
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
        let unsigned_bytes = WEIGHTS == PLAIN_WEIGHTS && heads == 1 && weights.mask == 0xff;
        let in_fours = S::WEIGHS_FOUR && F::BITS == 8 && VECTORS >= 4 && HEADS == 1;
        let sums = if in_fours && (WEIGHTS == UNWEIGHTED || unsigned_bytes) && chunk.distance >= 3 {
            self.sums_in_fours::<S, WEIGHTS, VECTORS>(chunk, column)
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
    unsafe fn sums_in_fours<S: Lanes, const WEIGHTS: u8, const VECTORS: usize>(
        &self,
        chunk: &Chunk,
        column: usize,
    ) -> [S::I; VECTORS] {
        let Spmm { sources, weights, x, .. } = self.call;
        let x = x.skip(chunk.matrix + column);
        let mut sums = [[S::splat_i(0); 4]; 2];
        for edge in chunk.edges.clone().step_by(4) {
            let later = each_vector!(k => sources.unchecked(edge + chunk.distance - k));
            for source in later {
                prefetch(self.fetcher, x.at(source.wrapping_mul(self.width)), VECTORS * S::LANES);
            }
            let four = match WEIGHTS {
                UNWEIGHTED => 0x0101_0101,
                _ => weights.values.at(edge).cast::<u32>().read_unaligned(),
            };
            let own = u32::MAX >> (32 - 8 * (chunk.edges.end - edge).min(4));
            let from = each_vector!(k => x.at(sources.of(edge + k) * self.width));
            for (batch, sums) in sums.iter_mut().enumerate().take(VECTORS / 4) {
                let rows = each_vector!(k => S::load_i(from[k].add(batch * S::BATCH).cast()));
                *sums = S::weigh_four(rows, (four & own) as i32, *sums);
            }
        }
        let ordered = [S::order_weighed(sums[0]), S::order_weighed(sums[1])];
        std::array::from_fn(|k| ordered[k / 4][k % 4])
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
        let Spmm { graph, heads, weights: Weights { bits, mask, values, edge_ids }, .. } =
            self.call;
        let mut id = edge;
        if WEIGHTS == ANY_WEIGHTS && !edge_ids.is_null() {
            let later = *edge_ids.at(edge + chunk.distance) as usize;
            S::prefetch(values.at(later.wrapping_mul(heads).wrapping_mul(bits / 4) / 2));
            id = (*edge_ids.at(edge) as usize).min(graph.edges - 1);
        }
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
}

#[inline(always)]
fn accumulate<S: Lanes, F: Features>(sum: S::I, weight: Option<S::I>, features: S::I) -> S::I {
    match weight {
        Some(weight) => F::mul_add::<S>(weight, features, sum),
        None => F::add::<S>(sum, features),
    }
}
