use crate::sparse::features::{FeatureType, Features};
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
            if call.adds {
                add::<S, F>(*call, rows, scales)
            } else {
                dot::<S, F>(*call, rows, scales[0] * scales[1])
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
            let own = F::load_any::<S>(a, row * heads + head, graph.rows * heads);
            let own = S::mul(F::to_f32::<S>(own), S::splat(scales[0]));
            for edge in graph.edges_of(row) {
                S::prefetch(b.at(F::bytes(sources.of(graph.ahead(edge, distance)) * heads + head)));
                let other =
                    F::load_any::<S>(b, sources.of(edge) * heads + head, sources.count * heads);
                let sums = S::mul_add(F::to_f32::<S>(other), S::splat(scales[1]), own);
                output.store::<S>(edge * heads + head, sums, heads - head);
            }
        }
    }
}

#[inline(always)]
unsafe fn dot<S: Lanes, F: Features>(call: Sddmm, rows: Range<usize>, scale: f32) {
    let Sddmm { graph, sources, heads, cols, a, b, y, .. } = call;
    let width = heads * cols;
    let distance = prefetch_distance(F::bytes(width));
    let batches = if F::fills_bytes(cols) { cols / S::BATCH } else { 0 };
    let zero = S::splat_i(0);
    for row in rows {
        for edge in graph.edges_of(row) {
            let (mut i, mut j) = (row * width, sources.of(edge) * width);
            let mut later = sources.of(graph.ahead(edge, distance)) * width;
            for head in 0..heads {
                let mut sum = zero;
                for _ in 0..batches {
                    prefetch::<S>(b.at(F::bytes(later)), F::bytes(S::BATCH));
                    let (own, other) = (a.at(F::bytes(i)), b.at(F::bytes(j)));
                    each_vector!(k => {
                        let offset = F::bytes(k * S::LANES);
                        let own = F::load::<S>(own.add(offset));
                        sum = F::mul_add::<S>(own, F::load::<S>(other.add(offset)), sum);
                    });
                    (i, j, later) = (i + S::BATCH, j + S::BATCH, later + S::BATCH);
                }
                for count in pieces(batches * S::BATCH..cols, S::LANES).map(|piece| piece.len()) {
                    prefetch::<S>(b.at(F::bytes(later)), F::bytes(S::LANES));
                    let wanted = S::first_lanes(count);
                    let own = F::load_any::<S>(a, i, graph.rows * width);
                    let other = F::load_any::<S>(b, j, sources.count * width);
                    sum = S::select_i(wanted, F::mul_add::<S>(own, other, sum), sum);
                    (i, j, later) = (i + count, j + count, later + count);
                }
                *y.at(edge * heads + head) = scale * F::total::<S>(sum);
            }
        }
    }
}
