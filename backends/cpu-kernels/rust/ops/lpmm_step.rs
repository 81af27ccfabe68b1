use crate::stream::lpmm::linear::Linear;
use crate::stream::lpmm::moment::Moment;
use crate::stream::lpmm::{CodeRoom, GroupOf, Measured, Rounding, for_groups};
use crate::stream::optimizer::rules::{Adamw, Descent, bounded};
use crate::stream::{Batch, Lanes, batches};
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
    rooms: [CodeRoom; 2],
    values: [GroupOf<f32>; 2],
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

/// Measures a group that is made of the batches of some readers, in a loop of its own: short loops
/// keep their tables in registers, and the processor overlaps more of their batches.
macro_rules! fill {
    ($values:expr, $group:expr, $($name:ident = $reader:expr),* => $vector:expr) => {
        vectorized!(S, {
            let values = $values;
            $(let $name = $reader;)*
            Measured::fill::<S>(values, $group.len(), #[inline(always)] |i| {
                $(let $name = $name(i);)*
                each_vector!(k => {
                    $(let $name = $name[k];)*
                    $vector
                })
            })
        })
    };
}

#[inline(always)]
unsafe fn floats<S: Lanes>(values: *const f32) -> impl Fn(usize) -> Batch<S> {
    #[inline(always)]
    move |i| S::load_batch(values.add(i))
}

/// Gives the new weights, which move by the momentum as it is stored.
unsafe fn sgd<S: Lanes>(call: &LpmmStep, group: &Range<usize>, scratch: &mut Scratch) -> Measured {
    let [old, m] = scratch.values.each_mut().map(GroupOf::start);
    let [first, second] = scratch.rooms.each_mut().map(std::ptr::from_mut);
    let LpmmStep { grad_gain, coupled_decay, adamw: Adamw { beta1, step_size, .. }, .. } = *call;
    vectorized!(S, {
        let weights = call.weights.reader::<S>(group, &mut *first, 1.0);
        let gradients = call.gradient().reader::<S>(group, &mut *second, grad_gain);
        for i in batches::<S>(group.len()) {
            let (w, g) = (weights(i), gradients(i));
            S::store_batch(old.add(i), w);
            S::store_batch(
                m.add(i),
                each_vector!(k => S::mul_add(w[k], S::splat(coupled_decay), g[k])),
            );
        }
    });
    let fresh = fill!(m, group,
        g = floats::<S>(m),
        m = call.m.reader::<S, true>(group, &mut *first, beta1)
        => S::add(m, g));
    call.m.encode::<S, true>(group, &mut *first, fresh, |_, _| {});
    fill!(old, group,
        w = floats::<S>(old),
        m = call.m.reader::<S, true>(group, &mut *first, 1.0)
        => S::neg_mul_add(m, S::splat(step_size), w))
}

/// Gives the new weights.
unsafe fn adamw<S: Lanes>(
    call: &LpmmStep,
    group: &Range<usize>,
    scratch: &mut Scratch,
) -> Measured {
    // `w` holds the roots of `v`, then the directions, and then the weights.
    let [w, moment] = scratch.values.each_mut().map(GroupOf::start);
    let [first, second] = scratch.rooms.each_mut().map(std::ptr::from_mut);
    let (rule, grad_gain) = (call.adamw, call.grad_gain);
    let Descent { decay, rate, eps, slope } = rule.descent(1.0, 1.0);
    let fresh = fill!(moment, group,
        v = call.v.reader::<S, false>(group, &mut *first, rule.beta2),
        g = call.gradient().reader::<S>(group, &mut *second, grad_gain * rule.gain2.sqrt())
        => S::mul_add(g, g, v));
    call.v.encode::<S, false>(
        group,
        &mut *first,
        fresh,
        #[inline(always)]
        move |v, i| S::store_batch(w.add(i), each_vector!(k => S::sqrt(v[k]))),
    );
    let fresh = fill!(moment, group,
        m = call.m.reader::<S, true>(group, &mut *first, rule.beta1),
        g = call.gradient().reader::<S>(group, &mut *second, grad_gain * rule.gain1)
        => S::add(m, g));
    call.m.encode::<S, true>(
        group,
        &mut *first,
        fresh,
        #[inline(always)]
        move |m, i| {
            let roots = S::load_batch(w.add(i));
            let divisors = each_vector!(k => S::add(roots[k], S::splat(eps)));
            // Without safeguards the slope is 0, which bounds nothing.
            S::store_batch(
                w.add(i),
                each_vector!(k => bounded::<S, true>(m[k], divisors[k], slope)),
            )
        },
    );
    fill!(w, group,
        direction = floats::<S>(w),
        old = call.weights.reader::<S>(group, &mut *first, decay)
        => S::neg_mul_add(direction, S::splat(rate), old))
}
