//! The rotated values only ever exist a few rows, or a strip of columns, at a time, in a thread's
//! scratch memory.
use super::convert::FloatType;
use super::quantize::Quantize;
use crate::stream::elementwise::Float;
use crate::stream::fold::{MaxAbs, Prefetch};
use crate::stream::hadamard::{rotate_run, scale_of};
use crate::stream::rotated_columns::quantize_columns;
use crate::stream::runs::{RunRoom, Runs};
use crate::stream::{Lanes, MAX_BATCH, Order, in_parallel_with, pieces};
use crate::{Context, Ptr, Result};

arguments! {
    pub struct HadamardQuantize {
        /// Of the rotated axis, before it is padded.
        pub length: usize,
        /// No shorter than a vector.
        pub block: usize,
        pub dtype: FloatType,
        /// Symmetric, at the padded shape, with rows of whole bytes. Its `x` is the source.
        pub quantizing: Quantize,
    }
}

pub unsafe fn launch(call: &HadamardQuantize, context: &mut Context) -> Result {
    at_plain_level!(context.level(), S => match call.dtype {
        FloatType::Bf16 => run::<S, u16>(call, context),
        _ => run::<S, f32>(call, context),
    })
}

unsafe fn run<S: Lanes, T: Float>(call: &HadamardQuantize, context: &mut Context) -> Result {
    if call.quantizing.encoded.groups.by_column() {
        quantize_columns::<S, T>(call, context)
    } else {
        quantize_rows::<S, T>(call, context)
    }
}

unsafe fn quantize_rows<S: Lanes, T: Float>(
    call: &HadamardQuantize,
    context: &mut Context,
) -> Result {
    let &HadamardQuantize { length, block, ref quantizing, .. } = call;
    let (groups, runs) = (quantizing.encoded.groups, Runs::new::<S, MaxAbs>(quantizing));
    let (padded, scale) = (groups.cols, scale_of(block));
    let tasks = (groups.count(), runs.per_task(context, groups.count()));
    let scratch_bytes = size_of::<RunRoom>() + 4 * (runs.at_once * padded + MAX_BATCH);
    in_parallel_with::<S>(context, tasks, (Order::Forward, scratch_bytes), |task, worker| {
        let room = &mut *worker.scratch.cast::<RunRoom>().at(0);
        let rotated = worker.scratch.skip(size_of::<RunRoom>()).cast::<f32>().at(0);
        for rows in pieces(task, runs.at_once) {
            let (x, count) = (quantizing.x.cast::<T>().at(rows.start * length), rows.len());
            // Rotating fetches one half of the next rows, and encoding the other.
            let next = x.wrapping_add(count * length);
            vectorized!(S, {
                let together = if padded == length { count } else { 1 };
                for row in (0..count).step_by(together) {
                    let prefetch = Prefetch::half_from(next.wrapping_add(row * length / 2), 0);
                    rotate_run::<S, T>(
                        (x.add(row * length), together * length),
                        (rotated.add(row * padded), together * padded),
                        (block, scale),
                        #[inline(always)]
                        |i| prefetch.fetch::<S>(i),
                    );
                }
            });
            let start = rows.start * padded;
            let cached = Prefetch::QuarterOfNext(rotated.cast::<u8>().wrapping_sub(start));
            let rest = Prefetch::half_from(next.wrapping_add(count * length / 2), start);
            let call = Quantize { x: Ptr::new(rotated.wrapping_sub(start)), ..*quantizing };
            runs.quantize::<S>(&call, rows, |_| [cached, rest], room);
        }
        quantizing.output().finish::<S>();
    })
}
