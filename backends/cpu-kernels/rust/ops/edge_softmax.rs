//! A vector holds the heads of one edge.
use crate::program::math::exp;
use crate::sparse::features::{Features, Floats};
use crate::sparse::{Graph, Output};
use crate::stream::Lanes;
use crate::{Context, Ptr, Result};
use std::ops::Range;

arguments! {
    pub struct EdgeSoftmax {
        pub graph: Graph,
        pub heads: usize,
        pub x: Ptr<u8>,
        /// Null in the forward pass.
        pub dy: Ptr<u8>,
        pub y: Ptr<f32>,
    }
}

/// The exponentials of a row's first edges are kept, and the others worked out twice.
const KEPT: usize = 256;

pub unsafe fn launch(call: &EdgeSoftmax, context: &mut Context) -> Result {
    at_plain_level!(context.level(), S => run::<S>(call, context))
}

unsafe fn run<S: Lanes>(call: &EdgeSoftmax, context: &mut Context) -> Result {
    let EdgeSoftmax { graph, heads, x, dy, y } = *call;
    graph.in_parallel::<S>(
        context,
        (1, heads),
        #[inline(always)]
        |_, rows| {
            let output = Output { y, end: graph.start(rows.end) * heads };
            let mut kept = [S::zero(); KEPT];
            for row in rows {
                // The last heads go first, as their store may spill.
                for first in (0..heads.div_ceil(S::LANES)).rev().map(|vector| vector * S::LANES) {
                    let some = Heads { first, heads, length: graph.edges * heads, output };
                    if dy.is_null() {
                        some.forward::<S>(graph.edges_of(row), x, &mut kept);
                    } else {
                        some.backward::<S>(graph.edges_of(row), x, dy);
                    }
                }
            }
        },
    )
}

/// One vector of the heads.
struct Heads {
    first: usize,
    heads: usize,
    length: usize,
    output: Output,
}

impl Heads {
    #[inline(always)]
    unsafe fn load<S: Lanes>(&self, from: Ptr<u8>, edge: usize) -> S::F {
        S::from_bits(Floats::load_any::<S>(from, edge * self.heads + self.first, self.length))
    }

    #[inline(always)]
    unsafe fn store<S: Lanes>(&self, edge: usize, values: S::F) {
        self.output.store::<S>(edge * self.heads + self.first, values, self.heads - self.first);
    }

    #[inline(always)]
    unsafe fn power<S: Lanes>(&self, x: Ptr<u8>, edge: usize, top: S::F) -> S::F {
        exp::<S>([S::sub(self.load::<S>(x, edge), top); 4])[0]
    }

    #[inline(always)]
    unsafe fn forward<S: Lanes>(&self, edges: Range<usize>, x: Ptr<u8>, kept: &mut [S::F; KEPT]) {
        let mut top = S::splat(f32::NEG_INFINITY);
        for edge in edges.clone() {
            top = S::max(top, self.load::<S>(x, edge));
        }
        let mut total = S::zero();
        for (i, edge) in edges.clone().enumerate() {
            let power = self.power::<S>(x, edge, top);
            total = S::add(total, power);
            if i < KEPT {
                kept[i] = power;
            }
        }
        let share = S::div(S::splat(1.0), total);
        for (i, edge) in edges.enumerate() {
            let power = if i < KEPT { kept[i] } else { self.power::<S>(x, edge, top) };
            self.store::<S>(edge, S::mul(power, share));
        }
    }

    #[inline(always)]
    unsafe fn backward<S: Lanes>(&self, edges: Range<usize>, x: Ptr<u8>, dy: Ptr<u8>) {
        let mut mean = S::zero();
        for edge in edges.clone() {
            mean = S::mul_add(self.load::<S>(x, edge), self.load::<S>(dy, edge), mean);
        }
        for edge in edges {
            let centred = S::sub(self.load::<S>(dy, edge), mean);
            self.store::<S>(edge, S::mul(self.load::<S>(x, edge), centred));
        }
    }
}
