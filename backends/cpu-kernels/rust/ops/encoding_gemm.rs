//! Takes a slab of rows at a time through encoding, the product and measuring, so that each step
//! finds the results of the last in the cache.
use super::gemm::{self, Gemm, Scales, Side};
use super::quantize::Quantize;
use crate::stream::elementwise::Output;
use crate::stream::fold::{MaxAbs, Prefetch, keys_of_run};
use crate::stream::groups::PerGroup;
use crate::stream::packing::bytes_of;
use crate::stream::quantizer::{Room, Scaling};
use crate::stream::{Lanes, Order, in_parallel, pieces, task_length};
use crate::{Context, Ptr, Result};
use std::ops::Range;
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::Relaxed;

/// Enough that packing b again and waiting for all threads cost little. Slabs start on a byte.
const ROWS_PER_THREAD: usize = 4096;

arguments! {
    pub struct EncodingGemm {
        /// Its one scale is read, not written.
        pub encoding: Quantize,
        pub product: Gemm,
        pub largest: Ptr<i32>,
    }
}

pub unsafe fn launch(call: &EncodingGemm, context: &mut Context) -> Result {
    at_plain_level!(context.level(), S => run::<S>(call, context))
}

unsafe fn run<S: Lanes>(call: &EncodingGemm, context: &mut Context) -> Result {
    let Gemm { m, n, k, a, c, .. } = call.product;
    *call.largest.at(0) = 0;
    for rows in pieces(0..m, ROWS_PER_THREAD * context.threads()) {
        encode::<S>(&call.encoding, rows.start * k..rows.end * k, context)?;
        let a = Side {
            data: a.data.skip(bytes_of(rows.start * k, a.bits)),
            scales: a.scales.skip(if a.scaling == Scales::Row { rows.start } else { 0 }),
            ..a
        };
        let c = c.skip(rows.start * n);
        gemm::launch(&Gemm { m: rows.len(), a, c, ..call.product }, context)?;
        measure::<S>(c, rows.len() * n, AtomicI32::from_ptr(call.largest.at(0)), context)?;
    }
    Ok(())
}

unsafe fn encode<S: Lanes>(call: &Quantize, slab: Range<usize>, context: &mut Context) -> Result {
    let scale = *call.encoded.scales.at(0);
    let factor = if scale >= f32::MIN_POSITIVE { scale.recip() } else { 0.0 };
    let tasks = (slab.len(), task_length(context, slab.len()));
    in_parallel::<S, Room>(context, tasks, Order::Forward, |range, room, _| {
        let factors = PerGroup::all(&factor);
        let scaling = Scaling {
            origins: factors,
            factors,
            prefetch: Prefetch::along(call.x.at(0)),
            output: Output::CACHED,
        };
        call.encode::<S>(slab.start + range.start..slab.start + range.end, scaling, room);
    })
}

/// Raises `largest` to the bits of the greatest magnitude.
unsafe fn measure<S: Lanes>(
    values: Ptr<f32>,
    count: usize,
    largest: &AtomicI32,
    context: &mut Context,
) -> Result {
    in_parallel::<S, ()>(
        context,
        (count, task_length(context, count)),
        Order::Backward,
        #[inline(always)]
        |range, (), _| {
            let [keys, _] =
                keys_of_run::<S, MaxAbs>(values.at(0), range, Prefetch::along(values.at(0)));
            largest.fetch_max(S::reduce_max_i(keys), Relaxed);
        },
    )
}
