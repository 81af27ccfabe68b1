//! One pass over memory. Each band of rows sums its own part of `dweight`; the shape alone fixes the
//! bands, so the threads change nothing.
use crate::stream::elementwise::Output;
use crate::stream::{
    Lanes, Order, PREFETCH_DISTANCE, SMALLEST_TASK, for_batched_vectors, in_parallel, sum_of,
};
use crate::{Context, Ptr, Result};

const MOST_BANDS: usize = 64;
/// With fewer, the bands' sums would be much of the work.
const LEAST_BAND_ROWS: usize = 16;

arguments! {
    pub struct RmsNormBackward {
        pub rows: usize,
        pub cols: usize,
        pub x: Ptr<f32>,
        pub weight: Ptr<f32>,
        pub rstd: Ptr<f32>,
        pub dy: Ptr<f32>,
        pub dx: Ptr<f32>,
        pub dweight: Ptr<f32>,
    }
}

pub unsafe fn launch(call: &RmsNormBackward, context: &mut Context) -> Result {
    at_plain_level!(context.level(), S => run::<S>(call, context))
}

unsafe fn run<S: Lanes>(call: &RmsNormBackward, context: &mut Context) -> Result {
    let RmsNormBackward { rows, cols, dweight, .. } = *call;
    let band = rows.div_ceil(MOST_BANDS).max(SMALLEST_TASK.div_ceil(cols)).max(LEAST_BAND_ROWS);
    let (bands, stride) = (rows.div_ceil(band), cols.next_multiple_of(S::BATCH));
    let sums = context.workspace([4 * (bands * stride) as u64])?[0].cast::<f32>();
    let output = Output::of_length(rows * cols);
    in_parallel::<S, ()>(context, (rows, band), Order::Forward, |rows, (), _| {
        let (call, sums) = (*call, sums.at(rows.start / band * stride));
        sums.write_bytes(0, stride);
        vectorized!(S, {
            for row in rows {
                call.differentiate::<S>(row, sums, output);
            }
        });
        output.finish::<S>();
    })?;
    let tasks = (cols, (SMALLEST_TASK / bands).next_multiple_of(S::BATCH));
    in_parallel::<S, ()>(
        context,
        tasks,
        Order::Forward,
        #[inline(always)]
        |cols, (), _| {
            for col in cols.clone().step_by(S::BATCH) {
                let mut total = [S::zero(); 4];
                for band in 0..bands {
                    let part = S::load_batch(sums.at(band * stride + col));
                    total = each_vector!(k => S::add(total[k], part[k]));
                }
                each_vector!(k => {
                    let at = col + k * S::LANES;
                    S::store_first(dweight.at(at), total[k], cols.end.saturating_sub(at));
                });
            }
        },
    )
}

impl RmsNormBackward {
    /// Writes a row of `dx`, and adds its terms of `dweight` to `sums`, which are whole vectors.
    #[inline(always)]
    unsafe fn differentiate<S: Lanes>(self, row: usize, sums: *mut f32, output: Output) {
        let Self { cols, weight, .. } = self;
        let (x, dy, dx) = (self.x.at(row * cols), self.dy.at(row * cols), self.dx.at(row * cols));
        let (rstd, next) = (S::splat(*self.rstd.at(row)), cols.max(PREFETCH_DISTANCE));
        let mut dots = [S::zero(); 4];
        for_batched_vectors::<S>(
            cols,
            Some(x.wrapping_add(next)),
            #[inline(always)]
            |k, i, lanes| {
                let normalized = S::mul(S::load_first(x.add(i), lanes), rstd);
                let term = S::mul(normalized, S::load_first(dy.add(i), lanes));
                S::store(sums.add(i), S::add(S::load(sums.add(i)), term));
                dots[k] = S::mul_add(term, S::load_first(weight.at(i), lanes), dots[k]);
            },
        );
        let slope = S::mul(S::splat(sum_of::<S>(dots) / cols as f32), rstd);
        let output = output.at::<S>(dx.cast());
        for_batched_vectors::<S>(
            cols,
            Some(dy.wrapping_add(next)),
            #[inline(always)]
            |_, i, lanes| {
                let weighted =
                    S::mul(S::load_first(dy.add(i), lanes), S::load_first(weight.at(i), lanes));
                let projected = S::neg_mul_add(S::load_first(x.add(i), lanes), slope, weighted);
                output.store_first::<S>(dx.add(i), S::mul(projected, rstd), lanes);
            },
        );
    }
}
