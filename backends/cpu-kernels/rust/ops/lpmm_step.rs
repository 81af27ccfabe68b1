use crate::stream::Lanes;
use crate::stream::lpmm::linear::Linear;
use crate::stream::lpmm::moment::Moment;
use crate::stream::lpmm::{CodeRoom, GroupOf, Rounding, for_groups};
use crate::stream::optimizer::rules::Adamw;
use crate::stream::optimizer::{Rule, Values};
use crate::{Context, Result};
use std::ops::Range;

arguments! {
    pub struct LpmmStep {
        pub length: usize,
        pub is_adamw: bool,
        pub weights: Linear,
        pub rounding: Rounding,
        pub grad: Linear,
        pub m: Moment,
        pub v: Moment,
        pub grad_gain: f32,
        pub coupled_decay: f32,
        /// SGD takes its `beta1` and `step_size` from here too.
        pub adamw: Adamw,
    }
}

struct Scratch {
    room: CodeRoom,
    bytes: GroupOf<u8>,
    w: GroupOf<f32>,
    m: GroupOf<f32>,
    v: GroupOf<f32>,
}

pub unsafe fn launch(call: &LpmmStep, context: &mut Context) -> Result {
    at_plain_level!(context.level(), S => run::<S>(call, context))
}

unsafe fn run<S: Lanes>(call: &LpmmStep, context: &mut Context) -> Result {
    for_groups::<S, Scratch>(context, call.length, |group, scratch| {
        if !(*call.grad.scale(group)).is_finite() {
            return;
        }
        let w = scratch.w.start();
        call.weights.decode_to::<S>(group, &mut scratch.room, w);
        call.m.decode_to::<S, true>(group, scratch.bytes.start(), scratch.m.start());
        if call.is_adamw {
            adamw::<S>(call, group, scratch)
        } else {
            sgd::<S>(call, group, scratch)
        }
        call.weights.encode::<S>(group, &mut scratch.room, (w, w), call.rounding);
        *call.grad.scale(group) = 0.0;
    })
}

/// The weights move by the momentum as it is stored.
unsafe fn sgd<S: Lanes>(call: &LpmmStep, group: &Range<usize>, scratch: &mut Scratch) {
    let (w, m, bytes) = (scratch.w.start(), scratch.m.start(), scratch.bytes.start());
    let LpmmStep { grad_gain, coupled_decay, adamw: Adamw { beta1, step_size, .. }, .. } = *call;
    call.grad.decode::<S>(
        group,
        &mut scratch.room,
        #[inline(always)]
        move |i, g| {
            let (weights, old) = (S::load_batch(w.add(i)), S::load_batch(m.add(i)));
            let fresh = each_vector!(k => {
                let sum = S::mul_add(old[k], S::splat(beta1), S::mul(g[k], S::splat(grad_gain)));
                S::mul_add(weights[k], S::splat(coupled_decay), sum)
            });
            S::store_batch(m.add(i), fresh);
        },
    );
    call.m.encode::<S, true>(group, bytes, m);
    call.m.decode::<S, true>(
        group,
        bytes,
        #[inline(always)]
        move |i, m| {
            let old = S::load_batch(w.add(i));
            let moved = each_vector!(k => S::neg_mul_add(m[k], S::splat(step_size), old[k]));
            S::store_batch(w.add(i), moved);
        },
    )
}

unsafe fn adamw<S: Lanes>(call: &LpmmStep, group: &Range<usize>, scratch: &mut Scratch) {
    let (w, m, v) = (scratch.w.start(), scratch.m.start(), scratch.v.start());
    let (bytes, rule, grad_gain) = (scratch.bytes.start(), call.adamw, call.grad_gain);
    call.v.decode_to::<S, false>(group, bytes, v);
    call.grad.decode::<S>(
        group,
        &mut scratch.room,
        #[inline(always)]
        move |i, g| {
            each_vector!(k => {
                let (w, m, v) = (w.add(i + k * S::LANES), m.add(i + k * S::LANES), v.add(i + k * S::LANES));
                let old = Values { weight: S::load(w), m: S::load(m), v: S::load(v) };
                let fresh = rule.apply::<S>(old, S::mul(g[k], S::splat(grad_gain)));
                S::store(w, fresh.weight);
                S::store(m, fresh.m);
                S::store(v, fresh.v);
            });
        },
    );
    call.m.encode::<S, true>(group, bytes, m);
    call.v.encode::<S, false>(group, bytes, v);
}
