use crate::stream::Lanes;
use crate::stream::elementwise::{Plane, for_elements};
use crate::stream::halves::split;
use crate::{Context, Ptr, Result};

arguments! {
    pub struct Split {
        pub length: usize,
        pub x: Ptr<f32>,
        pub high: Ptr<u16>,
        pub correction: Ptr<i8>,
    }
}

pub unsafe fn launch(call: &Split, context: &mut Context) -> Result {
    at_plain_level!(context.level(), S => run::<S>(call, context))
}

unsafe fn run<S: Lanes>(call: &Split, context: &mut Context) -> Result {
    let parts = [Plane::of(call.high), Plane::of(call.correction)];
    for_elements::<S, _, _>(
        context,
        call.length,
        [Plane::of(call.x)],
        parts,
        |[x], [high, low], count| split::<S>(x.cast(), high.cast(), low.cast(), count),
    )
}
