use crate::program::math::logistic;
use crate::stream::elementwise::{Output, Plane, for_elements};
use crate::stream::{Lanes, PREFETCH_DISTANCE, batches};
use crate::{Context, Ptr, Result};

arguments! {
    pub struct Swiglu {
        pub length: usize,
        pub x: Ptr<f32>,
        pub up: Ptr<f32>,
        pub y: Ptr<f32>,
    }
}

pub unsafe fn launch(call: &Swiglu, context: &mut Context) -> Result {
    at_plain_level!(context.level(), S => run::<S>(call, context))
}

unsafe fn run<S: Lanes>(&Swiglu { length, x, up, y }: &Swiglu, context: &mut Context) -> Result {
    let inputs = [x, up].map(Plane::of);
    for_elements::<S, _, _>(context, length, inputs, [Plane::of(y)], |inputs, [y], count| {
        let output = Output::of_length(length).at::<S>(y);
        let ([x, up], y) = (inputs.map(|input| input.cast::<f32>()), y.cast::<f32>());
        vectorized!(S, {
            for i in batches::<S>(count) {
                S::prefetch_batch(x.wrapping_add(i + PREFETCH_DISTANCE));
                S::prefetch_batch(up.wrapping_add(i + PREFETCH_DISTANCE));
                let sigmoid = logistic::<S>(S::load_batch(x.add(i)));
                let (x, up) = (S::load_batch(x.add(i)), S::load_batch(up.add(i)));
                let values = each_vector!(k => S::mul(S::mul(sigmoid[k], x[k]), up[k]));
                output.store_batch::<S>(y.add(i), values);
            }
        });
        output.finish::<S>();
    })
}
