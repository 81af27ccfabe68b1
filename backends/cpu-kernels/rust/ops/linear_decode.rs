use crate::stream::Lanes;
use crate::stream::lpmm::linear::Linear;
use crate::stream::lpmm::{CodeRoom, GROUP, GroupOf, for_groups};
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
        if group.len() == GROUP {
            return call.x.decode_to::<S>(group, room, y);
        }
        call.x.decode_to::<S>(group, room, short.start());
        y.copy_from_nonoverlapping(short.start(), group.len());
    })
}
