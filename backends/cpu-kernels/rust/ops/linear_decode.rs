use crate::stream::lpmm::linear::Linear;
use crate::stream::lpmm::{CodeRoom, GROUP, GroupOf, for_groups};
use crate::stream::{Lanes, batches};
use crate::{Context, Ptr, Result};

arguments! {
    pub struct LinearDecode {
        pub length: usize,
        pub x: Linear,
        pub y: Ptr<f32>,
    }
}

pub unsafe fn launch(call: &LinearDecode, context: &mut Context) -> Result {
    at_plain_level!(context.level(), S => run::<S>(call, context))
}

unsafe fn run<S: Lanes>(call: &LinearDecode, context: &mut Context) -> Result {
    for_groups::<S, (CodeRoom, GroupOf<f32>)>(context, call.length, |group, (room, short)| {
        let y = call.y.at(group.start);
        let to = if group.len() == GROUP { y } else { short.start() };
        vectorized!(S, {
            let values = call.x.reader::<S>(group, room, 1.0);
            for i in batches::<S>(group.len()) {
                S::store_batch(to.add(i), values(i));
            }
        });
        if to != y {
            y.copy_from_nonoverlapping(to, group.len());
        }
    })
}
