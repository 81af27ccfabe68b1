//! The centred values only ever exist a few runs at a time, in a thread's scratch memory.
use super::center::Center;
use super::quantize::Quantize;
use crate::stream::columns::Columns;
use crate::stream::elementwise::Output;
use crate::stream::fold::{MaxAbs, Prefetch, Sum};
use crate::stream::runs::{RunRoom, Runs};
use crate::stream::{Lanes, MAX_BATCH, Order, TileOf, in_parallel_with, pieces};
use crate::{Context, Ptr, Result};

arguments! {
    pub struct CenterQuantize {
        /// It has no `y`.
        pub centering: Center,
        /// To 8-bit codes, in runs of whole rows. It has no `x`.
        pub quantizing: Quantize,
    }
}

/// The centred values follow it.
#[repr(C)]
struct Room {
    runs: RunRoom,
    means: TileOf<f32>,
}

pub unsafe fn launch(call: &CenterQuantize, context: &mut Context) -> Result {
    at_plain_level!(context.level(), S => run::<S>(call, context))
}

unsafe fn run<S: Lanes>(call: &CenterQuantize, context: &mut Context) -> Result {
    let CenterQuantize { centering, quantizing } = call;
    let (by_column, groups) = (centering.groups(), quantizing.encoded.groups);
    let columns = Columns::new(by_column);
    let [means, partials] =
        context.workspace([4 * by_column.count() as u64, columns.partial_bytes::<Sum>()])?;
    let (runs, in_matrix) = (Runs::new::<S, MaxAbs>(quantizing), groups.count() / groups.batch);
    let scratch_bytes = size_of::<Room>() + 4 * (runs.at_once * groups.run + MAX_BATCH);
    for part in columns.parts() {
        centering.find_means::<S>(context, part.clone(), means.cast(), partials)?;
        let (first, count) = (part.start * in_matrix, part.len() * in_matrix);
        let tasks = (count, runs.per_task(context, count));
        in_parallel_with::<S>(context, tasks, (Order::Backward, scratch_bytes), |task, worker| {
            let room = &mut *worker.scratch.cast::<Room>().at(0);
            let centred = worker.scratch.skip(size_of::<Room>()).cast::<f32>();
            for owned in pieces(first + task.start..first + task.end, runs.at_once) {
                let elements = groups.start_of_run(owned.start)..groups.start_of_run(owned.end);
                let y = Ptr::new(centred.at(0).wrapping_sub(elements.start));
                Center { y, ..*centering }.subtract::<S>(
                    elements,
                    means.cast(),
                    Output::CACHED,
                    &mut room.means,
                );
                let call = Quantize { x: y, ..*quantizing };
                runs.quantize::<S>(
                    &call,
                    owned,
                    |range| Prefetch::after(centering.x.at(0), range, false),
                    &mut room.runs,
                );
            }
            quantizing.output().finish::<S>();
        })?;
    }
    Ok(())
}
