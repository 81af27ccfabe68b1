//! Picks the rule and the codecs of a step. AdamW's common combinations are each compiled as one
//! fused loop. The others meet in a tile of f32 values, which stays in the first-level cache.
use super::convert::FloatType;
use crate::stream::codes::{Dynamic8, Linear4, Searched, Shuffled, StoredTable};
use crate::stream::optimizer::blocks::TableBlocks;
use crate::stream::optimizer::buffered::{Buffered, TileCodec, in_place, unfused};
use crate::stream::optimizer::codebook::Codebook;
use crate::stream::optimizer::companded::Companded;
use crate::stream::optimizer::factors::Factors;
use crate::stream::optimizer::floats::{Absent, AnySplit, F32, Halves, Split};
use crate::stream::optimizer::polar::{self, Polar};
use crate::stream::optimizer::rank1::Rank1;
use crate::stream::optimizer::rules::{Adafactor, Adamw, Factored, Lion, Sgd};
use crate::stream::optimizer::safeguards::Safeguards;
use crate::stream::optimizer::{Codec, Rescale, Rule, Step, Units};
use crate::stream::split_format::SplitFormat;
use crate::stream::{Lanes, Order};
use crate::{Context, Ptr, Result};

choices! {
    pub enum RuleName { Adamw, Sgd, Lion, Factored, Adafactor }

    pub enum State { F32, Block8, Block4, Rank1, Companded, CompandedF32, Polar4, Polar3 }
}

arguments! {
    pub struct Moment {
        pub codes: Ptr<u8>,
        pub scales: Ptr<u8>,
        pub maxima: Ptr<f32>,
        pub table: StoredTable,
        pub codebook: Ptr<f32>,
    }

    pub struct OptimizerStep {
        pub length: usize,
        /// The axes of `shape` that are in use; 0 unless the state is `Rank1`.
        pub axes: usize,
        pub shape: [usize; 5],
        pub rule: RuleName,
        pub state: State,
        pub variance_floor: bool,
        pub split_weights: bool,
        pub split: SplitFormat,
        pub grad_type: FloatType,
        pub param: Ptr<u8>,
        pub correction: Ptr<i8>,
        pub grad: Ptr<u8>,
        pub m: Moment,
        pub v: Moment,
        pub factors: Factors,
        /// The other rules take those of these scalars that they have.
        pub adamw: Adamw,
        pub sgd: Sgd,
        pub safeguards: Safeguards,
    }
}

pub unsafe fn launch(call: &OptimizerStep, context: &mut Context) -> Result {
    at_plain_level!(context.level(), S => run::<S>(call, context))
}

unsafe fn run<S: Lanes>(call: &OptimizerStep, context: &mut Context) -> Result {
    let common = call.rule == RuleName::Adamw && (!call.split_weights || call.split.is_default());
    match (call.state, call.grad_type) {
        (State::Polar4 | State::Polar3, _) => with_polar_state::<S>(call, context),
        (_, FloatType::F32) if common => fused::<S>(call, context, F32::<false>(call.grad.cast())),
        (_, FloatType::Bf16) if common => {
            fused::<S>(call, context, Halves::<true>(call.grad.cast()))
        }
        _ => buffered::<S>(call, context),
    }
}

impl Moment {
    fn companded<const SIGNED: bool>(
        self,
        call: &OptimizerStep,
        units: Units,
    ) -> Companded<SIGNED> {
        let (f32_scales, floor) = (call.state == State::CompandedF32, call.variance_floor);
        Companded { codes: self.codes, scales: self.scales, f32_scales, floor, units }
    }

    unsafe fn dynamic8<const SIGNED: bool>(self, floor: bool, units: Units) -> impl Codec {
        let (codes, scales) = (self.codes, self.scales.cast());
        let encoder = Dynamic8::<SIGNED>(self.table.open(8));
        TableBlocks::<_, _, 256, SIGNED> { codes, scales, units, floor, encoder, decoder: encoder }
    }

    unsafe fn signed4(self, units: Units) -> impl Codec {
        let (codes, scales, table) = (self.codes, self.scales.cast(), self.table.open(4));
        let (encoder, decoder) = (Searched(table), Shuffled::<4>(table));
        TableBlocks::<_, _, 128, true> { codes, scales, units, floor: false, encoder, decoder }
    }

    unsafe fn linear4(self, units: Units) -> impl Codec {
        let (codes, scales) = (self.codes, self.scales.cast());
        let decoder = Shuffled::<4>(self.table.open(4));
        TableBlocks::<_, _, 128, false> {
            codes,
            scales,
            units,
            floor: false,
            encoder: Linear4,
            decoder,
        }
    }

    unsafe fn polar<const SIGNED: bool>(
        self,
        codebook: &Codebook,
        room: Ptr<u8>,
    ) -> Polar<'_, SIGNED> {
        let Self { codes, scales, maxima, .. } = self;
        let (fresh_scales, scale_table) = (room.cast(), self.table.open(8));
        Polar { codes, scales, maxima, fresh_scales, scale_table, codebook }
    }
}

impl OptimizerStep {
    fn order(&self) -> Order {
        if self.state == State::Rank1 { Order::Backward } else { Order::Forward }
    }

    unsafe fn rank1<S: Lanes>(
        &self,
        context: &mut Context,
        input: (impl Rule, impl Codec),
        units: Units,
    ) -> Result<Rank1> {
        let (shape, stored) = (&self.shape[..self.axes], (self.v.codes, self.v.scales.cast()));
        Rank1::survey::<S>(context, input, shape, stored, (self.v.table.open(4), units))
    }

    fn any_gradient<S: Lanes>(&self) -> Box<dyn TileCodec> {
        match self.grad_type {
            FloatType::F32 => in_place(self.grad),
            FloatType::F16 => unfused::<S>(Halves::<false>(self.grad.cast())),
            FloatType::Bf16 => unfused::<S>(Halves::<true>(self.grad.cast())),
        }
    }

    fn any_weights<S: Lanes>(&self) -> Box<dyn TileCodec> {
        match (self.split_weights, self.split.is_default()) {
            (false, _) => in_place(self.param),
            (true, true) => unfused::<S>(Split(self.param.cast(), self.correction)),
            (true, false) => unfused::<S>(AnySplit(self.param.cast(), self.correction, self.split)),
        }
    }

    /// Runs a rule and its moments, with weights and gradients of any format.
    unsafe fn step<S: Lanes>(
        &self,
        context: &mut Context,
        rule: impl Rule,
        m: impl Codec,
        v: impl Codec,
    ) -> Result {
        let (weights, gradient) = (self.any_weights::<S>(), self.any_gradient::<S>());
        let step = Step {
            rule,
            weights: Buffered::<false>(&*weights),
            gradient: Buffered::<false>(&*gradient),
            m,
            v,
        };
        step.run::<S>(context, self.length, self.order(), self.safeguards)
    }
}

unsafe fn buffered<S: Lanes>(call: &OptimizerStep, context: &mut Context) -> Result {
    let (m, v, units) = (call.m, call.v, Units::PLAIN);
    let first = match call.state {
        State::Block8 => unfused::<S>(m.dynamic8::<true>(false, units)),
        State::Block4 | State::Rank1 => unfused::<S>(m.signed4(units)),
        State::Companded | State::CompandedF32 => unfused::<S>(m.companded::<true>(call, units)),
        _ => in_place(m.codes),
    };
    let first = Buffered::<true>(&*first);
    match call.rule {
        RuleName::Sgd => call.step::<S>(context, call.sgd, first, Absent),
        RuleName::Lion => call.step::<S>(context, Lion(call.adamw), first, Absent),
        RuleName::Factored => call.step::<S>(context, Factored(call.adamw), first, call.factors),
        RuleName::Adafactor => call.step::<S>(context, Adafactor(call.adamw), first, call.factors),
        RuleName::Adamw => {
            let second = match call.state {
                State::Block8 => unfused::<S>(v.dynamic8::<false>(call.variance_floor, units)),
                State::Block4 => unfused::<S>(v.linear4(units)),
                State::Rank1 => {
                    let gradient = call.any_gradient::<S>();
                    unfused::<S>(call.rank1::<S>(
                        context,
                        (call.adamw, Buffered::<false>(&*gradient)),
                        units,
                    )?)
                }
                State::Companded | State::CompandedF32 => {
                    unfused::<S>(v.companded::<false>(call, units))
                }
                _ => in_place(v.codes),
            };
            call.step::<S>(context, call.adamw, first, Buffered::<true>(&*second))
        }
    }
}

unsafe fn with_polar_state<S: Lanes>(call: &OptimizerStep, context: &mut Context) -> Result {
    let blocks = call.length.div_ceil(polar::BLOCK);
    let [m_room, v_room] = context.workspace([4 * blocks as u64; 2])?;
    let coordinates = if call.state == State::Polar4 { 32 } else { 16 };
    let signed = Codebook::new(call.m.codebook.slice(0, coordinates), true);
    let m = call.m.polar::<true>(&signed, m_room);
    if call.rule == RuleName::Adamw {
        let unsigned = Codebook::new(call.v.codebook.slice(0, coordinates), false);
        let v = call.v.polar::<false>(&unsigned, v_room);
        call.step::<S>(context, call.adamw, m, v)?;
        v.store_scales::<S>(blocks);
    } else {
        call.step::<S>(context, Adafactor(call.adamw), m, call.factors)?;
    }
    m.store_scales::<S>(blocks);
    Ok(())
}

unsafe fn fused<S: Lanes>(
    call: &OptimizerStep,
    context: &mut Context,
    gradient: impl Codec,
) -> Result {
    let (rescaled, [m_units, v_units]) = call.adamw.rescaled();
    let (m, v, input) = (call.m, call.v, (rescaled, gradient));
    match call.state {
        State::Block8 => {
            let (m, v) = (
                m.dynamic8::<true>(false, m_units),
                v.dynamic8::<false>(call.variance_floor, v_units),
            );
            fused_step::<S>(call, context, input, m, v)
        }
        State::Block4 => {
            fused_step::<S>(call, context, input, m.signed4(m_units), v.linear4(v_units))
        }
        State::Companded | State::CompandedF32 => {
            let (m, v) = (m.companded::<true>(call, m_units), v.companded::<false>(call, v_units));
            fused_step::<S>(call, context, input, m, v)
        }
        State::Rank1 => {
            let v = call.rank1::<S>(context, input, v_units)?;
            fused_step::<S>(call, context, input, m.signed4(m_units), v)
        }
        _ => {
            let (m, v) = (F32::<true>(m.codes.cast()), F32::<true>(v.codes.cast()));
            fused_step::<S>(call, context, (call.adamw, gradient), m, v)
        }
    }
}

unsafe fn fused_step<S: Lanes>(
    call: &OptimizerStep,
    context: &mut Context,
    (rule, gradient): (impl Rule, impl Codec),
    m: impl Codec,
    v: impl Codec,
) -> Result {
    let (length, order, safeguards) = (call.length, call.order(), call.safeguards);
    if call.split_weights {
        let weights = Split(call.param.cast(), call.correction);
        Step { rule, weights, gradient, m, v }.run::<S>(context, length, order, safeguards)
    } else {
        let weights = F32::<false>(call.param.cast());
        Step { rule, weights, gradient, m, v }.run::<S>(context, length, order, safeguards)
    }
}
