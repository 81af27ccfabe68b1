//! Measures each group, then encodes it. Extremes are exact, so how the work is cut changes nothing.
use crate::stream::codes::StoredTable;
use crate::stream::columns::Columns;
use crate::stream::fold::{Extent, MaxAbs, MinMax, Prefetch, keys_of_run};
use crate::stream::groups::{Groups, PerGroup};
use crate::stream::quantizer::{Room, Scaling};
use crate::stream::runs::{RunRoom, Runs};
use crate::stream::{Lanes, Order, SMALLEST_TASK, in_parallel, pieces, task_length};
use crate::{Context, Ptr, Result};
use std::ops::Range;

choices! {
    pub enum Kind { Symmetric, Affine, Table }
}

arguments! {
    pub struct Encoded {
        pub groups: Groups,
        pub kind: Kind,
        pub bits: u32,
        pub table: StoredTable,
        pub codes: Ptr<u8>,
        pub scales: Ptr<f32>,
        pub offsets: Ptr<f32>,
    }

    pub struct Quantize {
        pub encoded: Encoded,
        pub x: Ptr<f32>,
        pub stochastic: bool,
        pub key0: u32,
        pub key1: u32,
    }
}

pub unsafe fn launch(call: &Quantize, context: &mut Context) -> Result {
    at_plain_level!(context.level(), S => match call.encoded.kind {
        Kind::Affine => run::<S, MinMax>(call, context),
        _ => run::<S, MaxAbs>(call, context),
    })
}

unsafe fn run<S: Lanes, E: Extent>(call: &Quantize, context: &mut Context) -> Result {
    let Encoded { groups, kind, bits, table, .. } = call.encoded;
    if kind == Kind::Table {
        // Here, so that no thread has to wait for another to build it.
        table.open(bits);
    }
    if groups.by_column() {
        quantize_columns::<S, E>(call, context)
    } else if groups.run > SMALLEST_TASK && groups.count() < 8 * context.threads() {
        let scaling = measure_long_runs::<S, E>(call, context)?;
        encode::<S>(call, context, 0..groups.length(), scaling)
    } else {
        quantize_runs::<S, E>(call, context)
    }
}

/// The second pass, by the origins and factors of all groups.
unsafe fn encode<S: Lanes>(
    call: &Quantize,
    context: &mut Context,
    all: Range<usize>,
    numbers: [Ptr<f32>; 2],
) -> Result {
    let tasks = (all.len(), task_length(context, all.len()));
    in_parallel::<S, Room>(context, tasks, Order::Backward, |range, room, _| {
        let range = all.start + range.start..all.start + range.end;
        let [origins, factors] = numbers.map(|numbers| PerGroup::all(numbers.at(0)));
        call.encode::<S>(
            range,
            Scaling {
                origins,
                factors,
                prefetch: Prefetch::along(call.x.at(0)),
                output: call.output(),
            },
            room,
        );
        call.output().finish::<S>();
    })
}

/// One pass over memory, in which a task takes whole runs.
unsafe fn quantize_runs<S: Lanes, E: Extent>(call: &Quantize, context: &mut Context) -> Result {
    let (runs, count) = (Runs::new::<S, E>(call), call.encoded.groups.count());
    let slow = call.stochastic || call.encoded.kind == Kind::Table;
    let tasks = (count, runs.per_task(context, count));
    in_parallel::<S, RunRoom>(context, tasks, Order::Forward, |task, room, _| {
        for owned in pieces(task, runs.at_once) {
            runs.quantize::<S>(
                call,
                owned,
                |range| Prefetch::after(call.x.at(0), range, slow),
                room,
            );
        }
        call.output().finish::<S>();
    })
}

/// Too few runs to go round: all threads measure parts of each. Gives the origins and factors.
unsafe fn measure_long_runs<S: Lanes, E: Extent>(
    call: &Quantize,
    context: &mut Context,
) -> Result<[Ptr<f32>; 2]> {
    let groups = call.encoded.groups;
    let (count, part_length) = (groups.count(), task_length(context, groups.length()));
    let parts = groups.run.div_ceil(part_length);
    let [origins, factors, keys] =
        context.workspace([4 * count, 4 * count, 8 * count * parts].map(|bytes| bytes as u64))?;
    let (origins, factors, keys) = (origins.cast(), factors.cast(), keys.cast::<[i32; 2]>());
    in_parallel::<S, ()>(
        context,
        (count * parts, 1),
        Order::Forward,
        #[inline(always)]
        |Range { start: task, .. }, _, _| {
            let (run, end) = (task / parts, groups.start_of_run(task / parts + 1));
            // The parts past the end of a short run repeat its last element.
            let start = (groups.start_of_run(run) + task % parts * part_length).min(end - 1);
            let part = start..end.min(start + part_length);
            let [upper, lower] =
                keys_of_run::<S, E>(call.x.at(0), part, Prefetch::along(call.x.at(0)));
            *keys.at(task) = [S::reduce_max_i(upper), S::reduce_max_i(lower)];
        },
    )?;
    vectorized!(S, {
        for run in 0..count {
            let widest = |a: [i32; 2], b: &[i32; 2]| [a[0].max(b[0]), a[1].max(b[1])];
            let [upper, lower] = keys.slice(run * parts, parts).iter().fold([i32::MIN; 2], widest);
            let [origin, factor] =
                call.store_scales::<S, E>(run, 1, [S::splat_i(upper), S::splat_i(lower)]);
            S::store_first(origins.at(run), origin, 1);
            S::store_first(factors.at(run), factor, 1);
        }
    });
    Ok([origins, factors])
}

/// Two passes over one part after another, so that the second reads from the cache.
unsafe fn quantize_columns<S: Lanes, E: Extent>(call: &Quantize, context: &mut Context) -> Result {
    let groups @ Groups { rows, cols, .. } = call.encoded.groups;
    let (columns, bytes) = (Columns::new(groups), 4 * groups.count() as u64);
    let [origins, factors, partials] =
        context.workspace([bytes, bytes, columns.partial_bytes::<E>()])?;
    let numbers @ [origins, factors] = [origins.cast(), factors.cast()];
    for part in columns.parts() {
        columns.fold::<S, E>(
            context,
            (call.x, part.clone()),
            partials,
            #[inline(always)]
            |group, lanes, folded| {
                let [origin, factor] =
                    call.store_scales::<S, E>(group, lanes, E::keys::<S>(folded));
                S::store_first(origins.at(group), origin, lanes);
                S::store_first(factors.at(group), factor, lanes);
            },
        )?;
        encode::<S>(call, context, part.start * rows * cols..part.end * rows * cols, numbers)?;
    }
    Ok(())
}
