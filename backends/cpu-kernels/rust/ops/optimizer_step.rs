//! Picks the rule and the codecs of a step. Each combination is compiled as one fused loop.
use crate::stream::codes::{Dynamic8, Searched, Shuffled, StoredTable, Uniform};
use crate::stream::optimizer::blocks::TableBlocks;
use crate::stream::optimizer::companded::Companded;
use crate::stream::optimizer::floats::{Bf16, F32, Split};
use crate::stream::optimizer::rank1::Rank1;
use crate::stream::optimizer::rules::Adamw;
use crate::stream::optimizer::{Codec, Rule, Step};
use crate::stream::{Lanes, Order};
use crate::{Context, Ptr, Result};

choices! {
    pub enum State { F32, Block8, Block4, Rank1, Companded }
}

arguments! {
    pub struct Moment {
        pub codes: Ptr<u8>,
        pub scales: Ptr<u8>,
        pub table: StoredTable,
    }

    pub struct OptimizerStep {
        pub length: usize,
        /// The axes of `shape` that are in use; 0 unless the state is `Rank1`.
        pub axes: usize,
        pub shape: [usize; 5],
        pub split_weights: bool,
        pub bf16_grad: bool,
        pub state: State,
        pub param: Ptr<u8>,
        pub correction: Ptr<i8>,
        pub grad: Ptr<u8>,
        pub m: Moment,
        pub v: Moment,
        pub adamw: Adamw,
    }
}

pub unsafe fn launch(call: &OptimizerStep, context: &mut Context) -> Result {
    at_plain_level!(context.level(), S => match call.bf16_grad {
        true => with_state::<S>(call, context, call.adamw, Bf16(call.grad.cast())),
        false => with_state::<S>(call, context, call.adamw, F32::<false>(call.grad.cast())),
    })
}

impl Moment {
    fn floats(self) -> impl Codec {
        F32::<true>(self.codes.cast())
    }

    fn companded<const SIGNED: bool>(self) -> impl Codec {
        Companded::<SIGNED> { codes: self.codes, scales: self.scales.cast() }
    }

    unsafe fn dynamic8<const SIGNED: bool>(self) -> impl Codec {
        let (codes, scales, table) = (self.codes, self.scales.cast(), self.table.open(8));
        let (encoder, decoder) = (Dynamic8::<SIGNED>(table), Dynamic8::<SIGNED>(table));
        TableBlocks::<_, _, 256, SIGNED> { codes, scales, encoder, decoder }
    }

    unsafe fn signed4(self) -> impl Codec {
        let (codes, scales, table) = (self.codes, self.scales.cast(), self.table.open(4));
        let (encoder, decoder) = (Searched(table), Shuffled::<4>(table));
        TableBlocks::<_, _, 128, true> { codes, scales, encoder, decoder }
    }

    unsafe fn linear4(self) -> impl Codec {
        let (codes, scales, table) = (self.codes, self.scales.cast(), self.table.open(4));
        let (encoder, decoder) = (Uniform::linear_nonzero(4), Shuffled::<4>(table));
        TableBlocks::<_, _, 128, false> { codes, scales, encoder, decoder }
    }
}

unsafe fn with_state<S: Lanes>(
    call: &OptimizerStep,
    context: &mut Context,
    rule: impl Rule,
    gradient: impl Codec,
) -> Result {
    let (m, v, input) = (call.m, call.v, (rule, gradient));
    match call.state {
        State::F32 => run::<S>(call, context, input, m.floats(), v.floats()),
        State::Block8 => {
            run::<S>(call, context, input, m.dynamic8::<true>(), v.dynamic8::<false>())
        }
        State::Block4 => run::<S>(call, context, input, m.signed4(), v.linear4()),
        State::Companded => {
            run::<S>(call, context, input, m.companded::<true>(), v.companded::<false>())
        }
        State::Rank1 => {
            let (shape, stored) = (&call.shape[..call.axes], (v.codes, v.scales.cast()));
            let v = Rank1::survey::<S>(context, input, shape, stored, v.table.open(4))?;
            run::<S>(call, context, input, m.signed4(), v)
        }
    }
}

unsafe fn run<S: Lanes>(
    call: &OptimizerStep,
    context: &mut Context,
    (rule, gradient): (impl Rule, impl Codec),
    m: impl Codec,
    v: impl Codec,
) -> Result {
    let order = if call.state == State::Rank1 { Order::Backward } else { Order::Forward };
    if call.split_weights {
        let weights = Split(call.param.cast(), call.correction);
        Step { rule, weights, gradient, m, v }.run::<S>(context, call.length, order)
    } else {
        let weights = F32::<false>(call.param.cast());
        Step { rule, weights, gradient, m, v }.run::<S>(context, call.length, order)
    }
}
