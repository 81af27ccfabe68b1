//! Each row is summed, and then scaled while it is in the cache.
use crate::stream::elementwise::Output;
use crate::stream::{
    Lanes, Order, PREFETCH_DISTANCE, for_batched_vectors, in_parallel, sum_of, task_length,
};
use crate::{Context, Ptr, Result};

arguments! {
    pub struct RmsNorm {
        pub rows: usize,
        pub cols: usize,
        pub x: Ptr<f32>,
        pub weight: Ptr<f32>,
        pub rstd: Ptr<f32>,
        pub y: Ptr<f32>,
        pub eps: f32,
    }
}

pub unsafe fn launch(call: &RmsNorm, context: &mut Context) -> Result {
    at_plain_level!(context.level(), S => run::<S>(call, context))
}

unsafe fn run<S: Lanes>(call: &RmsNorm, context: &mut Context) -> Result {
    let RmsNorm { rows, cols, .. } = *call;
    let output = Output::of_length(rows * cols);
    let tasks = (rows, task_length(context, rows * cols).div_ceil(cols));
    in_parallel::<S, ()>(context, tasks, Order::Forward, |rows, (), _| {
        let call = *call;
        vectorized!(S, {
            for row in rows {
                call.normalize::<S>(row, output);
            }
        });
        output.finish::<S>();
    })
}

impl RmsNorm {
    #[inline(always)]
    unsafe fn normalize<S: Lanes>(self, row: usize, output: Output) {
        let Self { cols, weight, eps, .. } = self;
        let (x, y) = (self.x.at(row * cols), self.y.at(row * cols));
        let mut squares = [S::zero(); 4];
        for_batched_vectors::<S>(
            cols,
            None,
            #[inline(always)]
            |k, i, lanes| {
                let value = S::load_first(x.add(i), lanes);
                squares[k] = S::mul_add(value, value, squares[k]);
            },
        );
        let sum = sum_of::<S>(squares);
        let rstd =
            if sum.is_finite() { (sum / cols as f32 + eps).sqrt().recip() } else { f32::NAN };
        *self.rstd.at(row) = rstd;
        let output = output.at::<S>(y.cast());
        for_batched_vectors::<S>(
            cols,
            Some(x.wrapping_add(cols.max(PREFETCH_DISTANCE))),
            #[inline(always)]
            |_, i, lanes| {
                let normalized = S::mul(S::load_first(x.add(i), lanes), S::splat(rstd));
                let value = S::mul(normalized, S::load_first(weight.at(i), lanes));
                output.store_first::<S>(y.add(i), value, lanes);
            },
        );
    }
}
