//! A vector holds several edges if their heads fill it evenly, and otherwise the heads of one edge.
use crate::program::math::exp;
use crate::sparse::features::{Features, Floats};
use crate::sparse::{Graph, Output};
use crate::stream::{Lanes, pieces};
use crate::{Context, Ptr, Result};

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

/// The exponentials of a row's first vectors are kept, and the others worked out twice.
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
            let packed = S::LANES.is_multiple_of(heads);
            for row in rows {
                let (start, end) = (graph.start(row) * heads, graph.start(row + 1) * heads);
                // The last heads go first, as their store may spill.
                for first in (0..heads.div_ceil(S::LANES)).rev().map(|vector| vector * S::LANES) {
                    let (stride, lanes) =
                        if packed { (S::LANES, S::LANES) } else { (heads, heads - first) };
                    let part = RowPart {
                        start: start + first,
                        end,
                        stride,
                        lanes: lanes.min(S::LANES),
                        period: if packed { heads } else { S::LANES },
                        length: graph.edges * heads,
                        output,
                    };
                    if dy.is_null() {
                        part.forward::<S>(x, &mut kept);
                    } else {
                        part.backward::<S>(x, dy);
                    }
                }
            }
        },
    )
}

/// The vectors of a row in which each lane keeps to one head.
struct RowPart {
    start: usize,
    end: usize,
    stride: usize,
    lanes: usize,
    /// Lanes this far apart have the same head.
    period: usize,
    length: usize,
    output: Output,
}

/// The index of a vector's first element, and the number of its lanes in use.
type Span = (usize, usize);

impl RowPart {
    #[inline(always)]
    fn spans(&self) -> impl Iterator<Item = Span> {
        pieces(self.start..self.end, self.stride)
            .map(|piece| (piece.start, piece.len().min(self.lanes)))
    }

    /// The lanes that are not in use get `neutral`.
    #[inline(always)]
    unsafe fn load<S: Lanes>(&self, from: Ptr<u8>, (index, count): Span, neutral: f32) -> S::F {
        let values = Floats::load_any::<S>(from, (index, self.lanes), self.length);
        S::select(S::first_lanes(count), S::from_bits(values), S::splat(neutral))
    }

    #[inline(always)]
    unsafe fn store<S: Lanes>(&self, (index, count): Span, values: S::F) {
        // The width alone decides how to store, so that no branch depends on the row's length.
        let whole = index + self.lanes <= self.output.end;
        self.output.store::<S>(index, values, if whole { self.lanes } else { count });
    }

    /// Gives each lane the result for its whole head.
    #[inline(always)]
    fn by_head<S: Lanes>(&self, mut values: S::F, join: impl Fn(S::F, S::F) -> S::F) -> S::F {
        for gap in [8, 4, 2, 1] {
            if gap < S::LANES && gap >= self.period {
                values = join(values, S::from_bits(S::swap_lanes(S::to_bits(values), gap)));
            }
        }
        values
    }

    #[inline(always)]
    fn sum_by_head<S: Lanes>(&self, values: S::F) -> S::F {
        self.by_head::<S>(
            values,
            #[inline(always)]
            |a, b| S::add(a, b),
        )
    }

    #[inline(always)]
    unsafe fn power<S: Lanes>(&self, x: Ptr<u8>, span: Span, top: S::F) -> S::F {
        exp::<S>([S::sub(self.load::<S>(x, span, f32::NEG_INFINITY), top); 4])[0]
    }

    #[inline(always)]
    unsafe fn forward<S: Lanes>(&self, x: Ptr<u8>, kept: &mut [S::F; KEPT]) {
        let mut top = S::splat(f32::NEG_INFINITY);
        for span in self.spans() {
            top = S::max(top, self.load::<S>(x, span, f32::NEG_INFINITY));
        }
        let top = self.by_head::<S>(
            top,
            #[inline(always)]
            |a, b| S::max(a, b),
        );
        let mut total = S::zero();
        for (i, span) in self.spans().enumerate() {
            let power = self.power::<S>(x, span, top);
            total = S::add(total, power);
            if i < KEPT {
                kept[i] = power;
            }
        }
        let share = S::div(S::splat(1.0), self.sum_by_head::<S>(total));
        for (i, span) in self.spans().enumerate() {
            let power = if i < KEPT { kept[i] } else { self.power::<S>(x, span, top) };
            self.store::<S>(span, S::mul(power, share));
        }
    }

    #[inline(always)]
    unsafe fn backward<S: Lanes>(&self, x: Ptr<u8>, dy: Ptr<u8>) {
        let mut mean = S::zero();
        for span in self.spans() {
            mean = S::mul_add(self.load::<S>(x, span, 0.0), self.load::<S>(dy, span, 0.0), mean);
        }
        let mean = self.sum_by_head::<S>(mean);
        for span in self.spans() {
            let centred = S::sub(self.load::<S>(dy, span, 0.0), mean);
            self.store::<S>(span, S::mul(self.load::<S>(x, span, 0.0), centred));
        }
    }
}
