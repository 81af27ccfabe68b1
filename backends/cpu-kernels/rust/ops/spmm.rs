//! Shares out the rows of a sparse product, and cuts each into chunks of edges.
use crate::simd::streams::Fetcher;
use crate::sparse::features::{FeatureType, Features};
use crate::sparse::row_sums::{ANY_WEIGHTS, Chunk, PLAIN_WEIGHTS, Task, UNWEIGHTED};
use crate::sparse::{Graph, Output, Sources, prefetch_distance};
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
