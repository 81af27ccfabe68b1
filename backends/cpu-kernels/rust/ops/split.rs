use crate::stream::elementwise::{Plane, for_elements};
use crate::stream::halves::split;
use crate::stream::split_format::SplitFormat;
use crate::stream::{Lanes, batches};
use crate::{Context, Ptr, Result};

arguments! {
    pub struct Split {
        pub length: usize,
        pub format: SplitFormat,
        pub x: Ptr<f32>,
        pub high: Ptr<u16>,
        pub correction: Ptr<i8>,
    }
}

pub unsafe fn launch(call: &Split, context: &mut Context) -> Result {
    at_plain_level!(context.level(), S => run::<S>(call, context))
}

unsafe fn run<S: Lanes>(call: &Split, context: &mut Context) -> Result {
    let parts = [Plane::of(call.high), call.format.correction_plane(call.correction)];
    for_elements::<S, _, _>(
        context,
        call.length,
        [Plane::of(call.x)],
        parts,
        |[x], [high, low], count| {
            let (format, x) = (call.format, x.cast::<f32>());
            if format.is_default() {
                return split::<S>(x, high.cast(), low.cast(), count);
            }
            vectorized!(S, {
                for i in batches::<S>(count) {
                    format.store::<S>([high, low], i, S::load_batch(x.add(i)));
                }
            })
        },
    )
}
