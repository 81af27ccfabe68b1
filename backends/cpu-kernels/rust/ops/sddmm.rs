use crate::simd::MAX_LANES;
use crate::simd::streams::Fetcher;
use crate::sparse::features::{Bytes, FeatureType, Features};
use crate::sparse::{Graph, Output, Sources, prefetch, prefetch_distance};
use crate::stream::{Lanes, pieces};
use crate::{Context, Ptr, Result};
use std::ops::Range;

arguments! {
    pub struct Sddmm {
        pub graph: Graph,
        pub sources: Sources,
        pub heads: usize,
        pub cols: usize,
        pub features: FeatureType,
        pub adds: bool,
        pub a: Ptr<u8>,
        pub b: Ptr<u8>,
        pub a_scale: Ptr<f32>,
        pub b_scale: Ptr<f32>,
        pub y: Ptr<f32>,
    }
}

const PREFETCH_ROWS: usize = 4;

pub unsafe fn launch(call: &Sddmm, context: &mut Context) -> Result {
    at_plain_level!(context.level(), S => {
        with_features!(call.features, F => run::<S, F>(call, context))
    })
}

unsafe fn run<S: Lanes, F: Features>(call: &Sddmm, context: &mut Context) -> Result {
    let scales = if F::FLOAT { [1.0; 2] } else { [*call.a_scale.at(0), *call.b_scale.at(0)] };
    call.graph.in_parallel::<S>(
        context,
        (1, call.heads * call.cols),
        #[inline(always)]
        |_, rows| {
            // The usual widths are compiled apart, with their loops unrolled.
            let scale = scales[0] * scales[1];
            match (call.adds, call.heads, call.cols) {
                (true, 1, _) => add::<S, F>(Sddmm { heads: 1, ..*call }, rows, scales),
                (true, 4, _) => add::<S, F>(Sddmm { heads: 4, ..*call }, rows, scales),
                (true, ..) => add::<S, F>(*call, rows, scales),
                (_, 1, 16) => dot::<S, F>(Sddmm { heads: 1, cols: 16, ..*call }, rows, scale),
                (_, 4, 32) if F::BITS == 8 && S::MULTIPLIES_BYTES && S::BATCH == 64 => {
                    dot_four_heads::<S>(*call, rows, scale)
                }
                (_, 4, 32) => dot::<S, F>(Sddmm { heads: 4, cols: 32, ..*call }, rows, scale),
                (_, _, 16) => dot::<S, F>(Sddmm { cols: 16, ..*call }, rows, scale),
                (_, _, 32) => dot::<S, F>(Sddmm { cols: 32, ..*call }, rows, scale),
                _ => dot::<S, F>(*call, rows, scale),
            }
        },
    )
}

/// A vector holds the heads of one edge. The last heads go first, as their store may spill.
#[inline(always)]
unsafe fn add<S: Lanes, F: Features>(call: Sddmm, rows: Range<usize>, scales: [f32; 2]) {
    let Sddmm { graph, sources, heads, a, b, y, .. } = call;
    let output = Output { y, end: graph.start(rows.end) * heads };
    let distance = prefetch_distance(F::bytes(heads));
    for row in rows {
        for head in (0..heads.div_ceil(S::LANES)).rev().map(|vector| vector * S::LANES) {
            let count = heads - head;
            let own = F::load_any::<S>(a, (row * heads + head, count), graph.rows * heads);
            let own = S::mul(F::to_f32::<S>(own), S::splat(scales[0]));
            for edge in graph.edges_of(row) {
                S::prefetch(b.at(F::bytes(sources.of(graph.ahead(edge, distance)) * heads + head)));
                let index = sources.of(edge) * heads + head;
                let other = F::load_any::<S>(b, (index, count), sources.count * heads);
                let sums = S::mul_add(F::to_f32::<S>(other), S::splat(scales[1]), own);
                output.store::<S>(edge * heads + head, sums, count);
            }
        }
    }
}

/// Each edge and head leaves a vector of partial sums. A vector of those is added up at once.
#[inline(always)]
unsafe fn dot<S: Lanes, F: Features>(call: Sddmm, rows: Range<usize>, scale: f32) {
    let Sddmm { graph, sources, heads, cols, a, b, .. } = call;
    let width = heads * cols;
    let (fetcher, distance) = (Fetcher::chosen(), prefetch_distance(F::bytes(width)));
    let whole = if F::fills_bytes(cols) { cols / S::LANES * S::LANES } else { 0 };
    // Bytes are multiplied two to a lane.
    let doubled = if F::BITS == 8 { cols - cols % (2 * S::LANES) } else { 0 };
    let mut partials = [S::splat_i(0); MAX_LANES];
    let (mut next, mut held) = (graph.start(rows.start) * heads, 0);
    for row in rows {
        prefetch(fetcher, a.at(F::bytes((row + PREFETCH_ROWS) * width)), F::bytes(width));
        for edge in graph.edges_of(row) {
            let (mut i, mut j) = (row * width, sources.of(edge) * width);
            let later = sources.of(graph.ahead(edge, distance)) * width;
            prefetch(fetcher, b.at(F::bytes(later)), F::bytes(width));
            for _ in 0..heads {
                let mut sum = S::splat_i(0);
                for _ in 0..doubled / (2 * S::LANES) {
                    let own = S::load_i8_as_i16(a.at(i).cast());
                    sum = S::dot_i16(own, S::load_i8_as_i16(b.at(j).cast()), sum);
                    (i, j) = (i + 2 * S::LANES, j + 2 * S::LANES);
                }
                for _ in 0..(whole - doubled) / S::LANES {
                    let (own, other) = (a.at(F::bytes(i)), b.at(F::bytes(j)));
                    sum = F::mul_add::<S>(F::load::<S>(own), F::load::<S>(other), sum);
                    (i, j) = (i + S::LANES, j + S::LANES);
                }
                for count in pieces(whole..cols, S::LANES).map(|piece| piece.len()) {
                    let own = F::load_any::<S>(a, (i, count), graph.rows * width);
                    let other = F::load_any::<S>(b, (j, count), sources.count * width);
                    sum = S::select_i(S::first_lanes(count), F::mul_add::<S>(own, other, sum), sum);
                    (i, j) = (i + count, j + count);
                }
                partials[held % S::LANES] = sum;
                held += 1;
                if held == S::LANES {
                    store::<S>(
                        &call,
                        F::totals::<S>(partials.as_ptr().cast()),
                        (next, held),
                        scale,
                    );
                    (next, held) = (next + held, 0);
                }
            }
        }
    }
    store::<S>(&call, F::totals::<S>(partials.as_ptr().cast()), (next, held), scale);
}

/// As `dot`, for four heads whose bytes fill two vectors. Four edges make a vector of results.
#[inline(always)]
unsafe fn dot_four_heads<S: Lanes>(call: Sddmm, rows: Range<usize>, scale: f32) {
    let Sddmm { graph, sources, a, b, .. } = call;
    let width = 2 * S::BATCH;
    let (fetcher, distance) = (Fetcher::chosen(), prefetch_distance(width));
    let mut partials = [S::splat_i(0); 4];
    let (mut next, mut held) = (graph.start(rows.start) * 4, 0);
    for row in rows {
        prefetch(fetcher, a.at((row + PREFETCH_ROWS) * width), width);
        let first = S::load_i(a.at(row * width).cast());
        let second = S::load_i(a.at(row * width + S::BATCH).cast());
        for edge in graph.edges_of(row) {
            let later = sources.unchecked(graph.ahead(edge, distance));
            prefetch(fetcher, b.at(later.wrapping_mul(width)), width);
            let other = b.at(sources.of(edge) * width);
            partials[held % 4] = Bytes::sum_pairs::<S>(
                S::dot_i8(first, S::load_i(other.cast())),
                S::dot_i8(second, S::load_i(other.add(S::BATCH).cast())),
            );
            held += 1;
            if held == 4 {
                store::<S>(&call, sum_fours::<S>(partials), (next, 16), scale);
                (next, held) = (next + 16, 0);
            }
        }
    }
    store::<S>(&call, sum_fours::<S>(partials), (next, 4 * held), scale);
}

#[inline(always)]
fn sum_fours<S: Lanes>([a, b, c, d]: [S::I; 4]) -> S::F {
    S::to_f32(Bytes::sum_pairs::<S>(Bytes::sum_pairs::<S>(a, b), Bytes::sum_pairs::<S>(c, d)))
}

#[inline(always)]
unsafe fn store<S: Lanes>(call: &Sddmm, totals: S::F, (index, count): (usize, usize), scale: f32) {
    // The rows of a damaged graph can overlap, and so claim more edges than there are.
    if index + count <= call.graph.edges * call.heads {
        S::store_first(call.y.at(index), S::mul(totals, S::splat(scale)), count);
    }
}
