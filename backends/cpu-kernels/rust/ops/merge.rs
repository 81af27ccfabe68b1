use crate::stream::Lanes;
use crate::stream::elementwise::{Output, Plane, for_elements};
use crate::stream::halves::load_split;
use crate::{Context, Ptr, Result};

arguments! {
    pub struct Merge {
        pub length: usize,
        pub high: Ptr<u16>,
        pub correction: Ptr<i8>,
        pub y: Ptr<f32>,
    }
}

pub unsafe fn launch(call: &Merge, context: &mut Context) -> Result {
    at_plain_level!(context.level(), S => run::<S>(call, context))
}

unsafe fn run<S: Lanes>(call: &Merge, context: &mut Context) -> Result {
    let output = Output::of_length(call.length);
    let parts = [Plane::of(call.high), Plane::of(call.correction)];
    for_elements::<S, _, _>(
        context,
        call.length,
        parts,
        [Plane::of(call.y)],
        |[high, low], [y], count| {
            let (high, correction, y) = (high.cast::<u16>(), low.cast::<i8>(), y.cast::<f32>());
            vectorized!(S, {
                output.fill::<S>(
                    y,
                    count,
                    #[inline(always)]
                    |i| load_split::<S, true>(high.add(i), correction.add(i)),
                );
            });
            output.finish::<S>();
        },
    )
}
