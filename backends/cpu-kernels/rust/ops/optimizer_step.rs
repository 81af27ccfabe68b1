//! Picks the rule and the codecs of a step. Each combination is compiled as one fused loop.
use crate::stream::codes::{Dynamic8, Linear4, Searched, Shuffled, StoredTable};
use crate::stream::optimizer::blocks::TableBlocks;
use crate::stream::optimizer::companded::Companded;
use crate::stream::optimizer::floats::{Bf16, F32, Split};
use crate::stream::optimizer::rank1::Rank1;
use crate::stream::optimizer::rules::Adamw;
use crate::stream::optimizer::{Codec, Rescale, Rule, Step, Units};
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
    fn companded<const SIGNED: bool>(self, units: Units) -> impl Codec {
        Companded::<SIGNED> { codes: self.codes, scales: self.scales.cast(), units }
    }

    unsafe fn dynamic8<const SIGNED: bool>(self, units: Units) -> impl Codec {
        let (codes, scales) = (self.codes, self.scales.cast());
        let encoder = Dynamic8::<SIGNED>(self.table.open(8));
        TableBlocks::<_, _, 256, SIGNED> { codes, scales, units, encoder, decoder: encoder }
    }

    unsafe fn signed4(self, units: Units) -> impl Codec {
        let (codes, scales, table) = (self.codes, self.scales.cast(), self.table.open(4));
        let (encoder, decoder) = (Searched(table), Shuffled::<4>(table));
        TableBlocks::<_, _, 128, true> { codes, scales, units, encoder, decoder }
    }

    unsafe fn linear4(self, units: Units) -> impl Codec {
        let (codes, scales) = (self.codes, self.scales.cast());
        let decoder = Shuffled::<4>(self.table.open(4));
        TableBlocks::<_, _, 128, false> { codes, scales, units, encoder: Linear4, decoder }
    }
}

unsafe fn with_state<S: Lanes>(
    call: &OptimizerStep,
    context: &mut Context,
    rule: impl Rescale,
    gradient: impl Codec,
) -> Result {
    let (rescaled, [m_units, v_units]) = rule.rescaled();
    let (m, v, input) = (call.m, call.v, (rescaled, gradient));
    match call.state {
        State::F32 => {
            let (m, v) = (F32::<true>(m.codes.cast()), F32::<true>(v.codes.cast()));
            run::<S>(call, context, (rule, gradient), m, v)
        }
        State::Block8 => {
            let (m, v) = (m.dynamic8::<true>(m_units), v.dynamic8::<false>(v_units));
            run::<S>(call, context, input, m, v)
        }
        State::Block4 => run::<S>(call, context, input, m.signed4(m_units), v.linear4(v_units)),
        State::Companded => {
            let (m, v) = (m.companded::<true>(m_units), v.companded::<false>(v_units));
            run::<S>(call, context, input, m, v)
        }
        State::Rank1 => {
            let (shape, stored) = (&call.shape[..call.axes], (v.codes, v.scales.cast()));
            let v = Rank1::survey::<S>(context, input, shape, stored, (v.table.open(4), v_units))?;
            run::<S>(call, context, input, m.signed4(m_units), v)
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
