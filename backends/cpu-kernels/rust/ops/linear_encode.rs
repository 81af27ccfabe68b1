use crate::stream::Lanes;
use crate::stream::lpmm::linear::Linear;
use crate::stream::lpmm::{CodeRoom, GROUP, GroupOf, Rounding, for_groups};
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
        if call.accumulate && *call.y.scale(group) != 0.0 {
            call.y.decode::<S>(
                group,
                room,
                #[inline(always)]
                move |i, held| {
                    let x = S::load_batch(x.add(i));
                    S::store_batch(values.add(i), each_vector!(k => S::add(held[k], x[k])))
                },
            );
            x = values;
        }
        call.y.encode::<S>(group, room, (x, call.x.at(group.end)), call.rounding);
    })
}
