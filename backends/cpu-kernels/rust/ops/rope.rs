use crate::simd::Simd;
use crate::{Context, Ptr, Result};

choices! {
    pub enum Pairs { Halves, Neighbours }
}

arguments! {
    pub struct Rope {
        pub outer: usize,
        pub tokens: usize,
        pub dim: usize,
        pub rotary_dim: usize,
        pub pairs: Pairs,
        pub inverse: bool,
        pub x: Ptr<f32>,
        pub cos: Ptr<f32>,
        pub sin: Ptr<f32>,
        pub y: Ptr<f32>,
        pub start: usize,
    }
}

/// The elements of a task.
const TASK_LENGTH: usize = 1 << 15;

pub unsafe fn launch(call: &Rope, context: &mut Context) -> Result {
    at_plain_level!(context.level(), S => run::<S>(call, context))
}

unsafe fn run<S: Simd>(call: &Rope, context: &mut Context) -> Result {
    let (rows, per_task) = (call.outer * call.tokens, TASK_LENGTH.div_ceil(call.dim));
    context.parallel::<S>(
        rows.div_ceil(per_task),
        0,
        #[inline(always)]
        |task, _| {
            let Rope { tokens, dim, rotary_dim, pairs, inverse, x, cos, sin, y, start, .. } = *call;
            let (half, sign) = (rotary_dim / 2, if inverse { -1.0 } else { 1.0 });
            let mut token = task * per_task % tokens;
            for index in task * per_task..rows.min((task + 1) * per_task) {
                let (at, angles) = (index * dim, (start + token) * dim);
                let row = Row {
                    x: x.at(at),
                    cos: cos.at(angles),
                    sin: sin.at(angles),
                    y: y.at(at),
                    sign,
                };
                if pairs == Pairs::Halves {
                    row.rotate::<S, false>(0, half, half);
                    row.rotate::<S, false>(half, 0, half);
                } else {
                    row.rotate::<S, true>(0, 0, rotary_dim);
                }
                row.rotate::<S, false>(rotary_dim, rotary_dim, dim - rotary_dim);
                token = if token + 1 == tokens { 0 } else { token + 1 };
            }
        },
    )
}

struct Row {
    x: *const f32,
    cos: *const f32,
    sin: *const f32,
    y: *mut f32,
    sign: f32,
}

impl Row {
    /// `count` channels from `first`, whose partners start at `partner`, swapped in pairs or not.
    #[inline(always)]
    unsafe fn rotate<S: Simd, const SWAPPED: bool>(
        &self,
        first: usize,
        partner: usize,
        count: usize,
    ) {
        let (whole, rest) = (count - count % S::LANES, count % S::LANES);
        for at in (0..whole).step_by(S::LANES) {
            let y = self.vector::<S, SWAPPED>(first + at, partner + at, S::LANES);
            S::store(self.y.add(first + at), y);
        }
        if rest > 0 {
            let y = self.vector::<S, SWAPPED>(first + whole, partner + whole, rest);
            S::store_partial(self.y.add(first + whole), y, rest);
        }
    }

    #[inline(always)]
    unsafe fn vector<S: Simd, const SWAPPED: bool>(
        &self,
        at: usize,
        partner: usize,
        lanes: usize,
    ) -> S::F {
        let mut partners = load::<S>(self.x.add(partner), lanes);
        if SWAPPED {
            partners = S::permute(partners, S::xor(S::lane_indices(), S::splat_i(1)));
        }
        let sin = S::mul(load::<S>(self.sin.add(at), lanes), S::splat(self.sign));
        let own = S::mul(load::<S>(self.x.add(at), lanes), load::<S>(self.cos.add(at), lanes));
        S::mul_add(partners, sin, own)
    }
}

#[inline(always)]
unsafe fn load<S: Simd>(from: *const f32, lanes: usize) -> S::F {
    if lanes == S::LANES { S::load(from) } else { S::load_partial(from, lanes) }
}
