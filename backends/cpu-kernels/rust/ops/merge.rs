use crate::stream::Lanes;
use crate::stream::elementwise::{Output, Plane, for_elements};
use crate::stream::halves::load_split;
use crate::stream::split_format::SplitFormat;
use crate::{Context, Ptr, Result};

arguments! {
    pub struct Merge {
        pub length: usize,
        pub format: SplitFormat,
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
    let parts = [Plane::of(call.high), call.format.correction_plane(call.correction)];
    for_elements::<S, _, _>(
        context,
        call.length,
        parts,
        [Plane::of(call.y)],
        |[high, low], [y], count| {
            let (format, y) = (call.format, y.cast::<f32>());
            vectorized!(S, {
                output.fill::<S>(
                    y,
                    count,
                    #[inline(always)]
                    |i| match format.is_default() {
                        true => load_split::<S, true>(high.cast::<u16>().add(i), low.add(i).cast()),
                        false => format.load::<S>([high, low], i),
                    },
                );
            });
            output.finish::<S>();
        },
    )
}
