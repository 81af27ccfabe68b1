use crate::program::math::logistic;
use crate::stream::elementwise::{Output, Plane, for_elements};
use crate::stream::{Lanes, PREFETCH_DISTANCE, batches};
use crate::{Context, Ptr, Result};

arguments! {
    pub struct SwigluBackward {
        pub length: usize,
        pub x: Ptr<f32>,
        pub up: Ptr<f32>,
        pub dy: Ptr<f32>,
        pub dx: Ptr<f32>,
        pub dup: Ptr<f32>,
    }
}

pub unsafe fn launch(call: &SwigluBackward, context: &mut Context) -> Result {
    at_plain_level!(context.level(), S => run::<S>(call, context))
}

unsafe fn run<S: Lanes>(call: &SwigluBackward, context: &mut Context) -> Result {
    let SwigluBackward { length, x, up, dy, dx, dup } = *call;
    let (inputs, outputs) = ([x, up, dy].map(Plane::of), [dx, dup].map(Plane::of));
    for_elements::<S, _, _>(context, length, inputs, outputs, |inputs, outputs, count| {
        let output = Output::of_length(length).at::<S>(outputs[0]).at::<S>(outputs[1]);
        let [x, up, dy] = inputs.map(|input| input.cast::<f32>());
        let [dx, dup] = outputs.map(|output| output.cast::<f32>());
        vectorized!(S, {
            for i in batches::<S>(count) {
                for input in [x, up, dy] {
                    S::prefetch_batch(input.wrapping_add(i + PREFETCH_DISTANCE));
                }
                let sigmoid = logistic::<S>(S::load_batch(x.add(i)));
                let (x, dy) = (S::load_batch(x.add(i)), S::load_batch(dy.add(i)));
                let silu = each_vector!(k => S::mul(sigmoid[k], x[k]));
                output.store_batch::<S>(dup.add(i), each_vector!(k => S::mul(silu[k], dy[k])));
                let up = S::load_batch(up.add(i));
                let values = each_vector!(k => {
                    let slope = S::mul_add(silu[k], S::sub(S::splat(1.0), sigmoid[k]), sigmoid[k]);
                    S::mul(S::mul(slope, up[k]), dy[k])
                });
                output.store_batch::<S>(dx.add(i), values);
            }
        });
        output.finish::<S>();
    })
}
