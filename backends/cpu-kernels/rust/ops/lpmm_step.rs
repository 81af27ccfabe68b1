use crate::stream::Lanes;
use crate::stream::lpmm::linear::Linear;
use crate::stream::lpmm::moment::Moment;
use crate::stream::lpmm::{CodeRoom, GroupOf, Measured, Rounding, for_groups};
use crate::stream::optimizer::rules::{Adamw, Descent};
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
    /// For the weights, the gradient and both moments.
    rooms: [CodeRoom; 4],
    values: [GroupOf<f32>; 3],
}

pub unsafe fn launch(call: &LpmmStep, context: &mut Context) -> Result {
    at_plain_level!(context.level(), S => run::<S>(call, context))
}

unsafe fn run<S: Lanes>(call: &LpmmStep, context: &mut Context) -> Result {
    for_groups::<S, Scratch>(context, call.length, |group, scratch| {
        if !(*call.grad.scale(group)).is_finite() {
            return;
        }
        let w = if call.is_adamw {
            adamw::<S>(call, group, scratch)
        } else {
            sgd::<S>(call, group, scratch)
        };
        call.weights.encode::<S>(group, &mut scratch.rooms[0], (w, w.values), call.rounding);
        *call.grad.scale(group) = 0.0;
    })
}

impl LpmmStep {
    /// Its width is always 8 bits, and saying so spares the loops a branch.
    #[inline(always)]
    fn gradient(&self) -> Linear {
        Linear { bits: 8, ..self.grad }
    }
}

/// Gives the new weights, which move by the momentum as it is stored.
unsafe fn sgd<S: Lanes>(call: &LpmmStep, group: &Range<usize>, scratch: &mut Scratch) -> Measured {
    let [w, m, _] = scratch.values.each_mut().map(GroupOf::start);
    let [w_room, g_room, m_room, _] = &mut scratch.rooms;
    let LpmmStep { grad_gain, coupled_decay, adamw: Adamw { beta1, step_size, .. }, .. } = *call;
    let momenta = &mut *m_room;
    let [_, fresh] = vectorized!(S, {
        let weights = call.weights.reader::<S>(group, w_room, 1.0);
        let gradients = call.gradient().reader::<S>(group, g_room, grad_gain);
        let momenta = call.m.reader::<S, true>(group, momenta, 1.0);
        Measured::fill::<S, 2>(
            [w, m],
            group.len(),
            #[inline(always)]
            |i| {
                let (w, g, m) = (weights(i), gradients(i), momenta(i));
                let m = each_vector!(k => {
                    let sum = S::mul_add(m[k], S::splat(beta1), g[k]);
                    S::mul_add(w[k], S::splat(coupled_decay), sum)
                });
                [w, m]
            },
        )
    });
    call.m.encode::<S, true>(group, m_room, fresh, |_, _| {});
    let [moved] = vectorized!(S, {
        let momenta = call.m.reader::<S, true>(group, m_room, 1.0);
        Measured::fill::<S, 1>(
            [w],
            group.len(),
            #[inline(always)]
            |i| {
                let (old, m) = (S::load_batch(w.add(i)), momenta(i));
                [each_vector!(k => S::neg_mul_add(m[k], S::splat(step_size), old[k]))]
            },
        )
    });
    moved
}

/// Gives the new weights.
unsafe fn adamw<S: Lanes>(
    call: &LpmmStep,
    group: &Range<usize>,
    scratch: &mut Scratch,
) -> Measured {
    let [w, m, v] = scratch.values.each_mut().map(GroupOf::start);
    let (rule, grad_gain) = (call.adamw, call.grad_gain);
    let [w_room, g_room, m_room, v_room] = &mut scratch.rooms;
    let [fresh_m, fresh_v] = vectorized!(S, {
        let gradients = call.gradient().reader::<S>(group, g_room, grad_gain);
        let momenta = call.m.reader::<S, true>(group, m_room, rule.beta1);
        let variances = call.v.reader::<S, false>(group, v_room, rule.beta2);
        Measured::fill::<S, 2>(
            [m, v],
            group.len(),
            #[inline(always)]
            |i| {
                let (v, g, m) = (variances(i), gradients(i), momenta(i));
                [
                    each_vector!(k => S::mul_add(g[k], S::splat(rule.gain1), m[k])),
                    each_vector!(k => S::mul_add(S::mul(g[k], S::splat(rule.gain2)), g[k], v[k])),
                ]
            },
        )
    });
    let Descent { decay, rate, eps } = rule.descent(1.0, 1.0);
    // The place of the weights holds the roots of `v`, and then the directions.
    call.v.encode::<S, false>(
        group,
        w_room,
        fresh_v,
        #[inline(always)]
        move |v, i| S::store_batch(w.add(i), each_vector!(k => S::sqrt(v[k]))),
    );
    call.m.encode::<S, true>(
        group,
        w_room,
        fresh_m,
        #[inline(always)]
        move |m, i| {
            let roots = S::load_batch(w.add(i));
            S::store_batch(
                w.add(i),
                each_vector!(k => S::div(m[k], S::add(roots[k], S::splat(eps)))),
            )
        },
    );
    let [moved] = vectorized!(S, {
        let weights = call.weights.reader::<S>(group, w_room, decay);
        Measured::fill::<S, 1>(
            [w],
            group.len(),
            #[inline(always)]
            |i| {
                let (directions, old) = (S::load_batch(w.add(i)), weights(i));
                [each_vector!(k => S::neg_mul_add(directions[k], S::splat(rate), old[k]))]
            },
        )
    });
    moved
}
