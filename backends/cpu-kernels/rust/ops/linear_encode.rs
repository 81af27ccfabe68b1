use crate::stream::Lanes;
use crate::stream::lpmm::linear::Linear;
use crate::stream::lpmm::{CodeRoom, GROUP, GroupOf, Measured, Rounding, for_groups};
use crate::{Context, Ptr, Result};

arguments! {
    pub struct LinearEncode {
        pub length: usize,
        pub accumulate: bool,
        pub x: Ptr<f32>,
        pub y: Linear,
        pub rounding: Rounding,
    }
}

pub unsafe fn launch(call: &LinearEncode, context: &mut Context) -> Result {
    at_plain_level!(context.level(), S => run::<S>(call, context))
}

unsafe fn run<S: Lanes>(call: &LinearEncode, context: &mut Context) -> Result {
    for_groups::<S, (CodeRoom, GroupOf<f32>)>(context, call.length, |group, (room, values)| {
        let (mut x, values) = (call.x.at(group.start), values.start());
        if group.len() < GROUP {
            values.copy_from_nonoverlapping(x, group.len());
            x = values;
        }
        let sums = if call.accumulate && *call.y.scale(group) != 0.0 {
            let room = &mut *room;
            vectorized!(S, {
                let held = call.y.reader::<S>(group, room, 1.0);
                Measured::fill::<S>(
                    values,
                    group.len(),
                    #[inline(always)]
                    |i| {
                        let (held, x) = (held(i), S::load_batch(x.add(i)));
                        each_vector!(k => S::add(held[k], x[k]))
                    },
                )
            })
        } else {
            Measured::new::<S>(x, group.len())
        };
        call.y.encode::<S>(group, room, (sums, call.x.at(group.end)), call.rounding);
    })
}
