//! Measures each group, then encodes it. Extremes are exact, so how the work is cut changes nothing.
use crate::simd::MAX_LANES;
use crate::stream::codes::StoredTable;
use crate::stream::columns::Columns;
use crate::stream::fold::{Extent, MaxAbs, MinMax, ReadAhead, keys_of_run};
use crate::stream::groups::{Groups, PerGroup, SHORT_RUN};
use crate::stream::packing::width_of;
use crate::stream::quantizer::{Room, Scaling};
use crate::stream::{Lanes, Order, SMALLEST_TASK, TILE, in_parallel, pieces, task_length};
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
    let length = groups.length();
    let [origins, factors] = if groups.by_column() {
        measure_columns::<S, E>(call, context)?
    } else if groups.run > SMALLEST_TASK && groups.count() < 8 * context.threads() {
        measure_long_runs::<S, E>(call, context)?
    } else {
        return quantize_runs::<S, E>(call, context);
    };
    let tasks = (length, task_length(context, length));
    in_parallel::<S, Room>(context, tasks, Order::Backward, |range, room, _| {
        let [origins, factors] = [origins, factors].map(|numbers| PerGroup::all(numbers.at(0)));
        call.encode::<S>(
            range,
            Scaling { origins, factors, ahead: ReadAhead::along(call.x.at(0)) },
            room,
        );
    })
}

/// Limits on what is measured together, and then encoded while it is in the cache.
const MOST_RUNS: usize = 256;
const MOST_ELEMENTS: usize = 4 * TILE;

#[repr(C)]
struct RunRoom {
    tile: Room,
    /// A vector of each key for each of a vector of runs.
    keys: [[i32; MAX_LANES * MAX_LANES]; 2],
    origins: [f32; MOST_RUNS + MAX_LANES],
    factors: [f32; MOST_RUNS + MAX_LANES],
}

/// One pass over memory, in which a task takes whole runs.
unsafe fn quantize_runs<S: Lanes, E: Extent>(call: &Quantize, context: &mut Context) -> Result {
    let groups = call.encoded.groups;
    let (length, count) = (groups.length(), groups.count());
    let at_once = (MOST_ELEMENTS / groups.run).clamp(1, MOST_RUNS);
    let per_task = task_length(context, length).div_ceil(length / count).next_multiple_of(at_once);
    let measure = match groups.fixed_run() {
        SHORT_RUN => measure_runs::<S, E, SHORT_RUN>,
        128 => measure_runs::<S, E, 128>,
        _ => measure_runs::<S, E, 0>,
    };
    // A byte belongs to the run of its first code, whose task also measures the runs that share it.
    let codes_per_byte = 8 / width_of(call.encoded.bits);
    let first_code = |run| groups.start_of_run(run).next_multiple_of(codes_per_byte).min(length);
    in_parallel::<S, RunRoom>(context, (count, per_task), Order::Forward, |runs, room, _| {
        for owned in pieces(runs, at_once) {
            let (first, elements) = (owned.start, first_code(owned.start)..first_code(owned.end));
            let [early, ahead] = ReadAhead::after(call.x.at(0), &elements);
            let runs = first..groups.run_of(elements.end - 1) + 1;
            measure(call, runs, owned.end, early, room);
            let origins = PerGroup { values: room.origins.as_ptr(), first };
            let factors = PerGroup { values: room.factors.as_ptr(), first };
            call.encode::<S>(elements, Scaling { origins, factors, ahead }, &mut room.tile);
        }
    })
}

/// Fills the origins and factors of `room`, and stores the scales of the runs before `owned_end`.
unsafe fn measure_runs<S: Lanes, E: Extent, const FIXED: usize>(
    call: &Quantize,
    runs: Range<usize>,
    owned_end: usize,
    ahead: ReadAhead,
    room: &mut RunRoom,
) {
    let groups = call.encoded.groups;
    let (x, mut start) = (call.x.at(0), groups.start_of_run(runs.start));
    let mut lengths = groups.runs_from::<FIXED>(runs.start);
    let [uppers, lowers] = room.keys.each_mut().map(|keys| keys.as_mut_ptr());
    vectorized!(S, {
        for vector in pieces(runs.clone(), S::LANES) {
            for lane in 0..vector.len() {
                let end = start + lengths.next_length();
                let [upper, lower] = keys_of_run::<S, E>(x, start..end, ahead);
                S::store_i(uppers.add(lane * S::LANES), upper);
                S::store_i(lowers.add(lane * S::LANES), lower);
                start = end;
            }
            let keys = [S::max_of_each(uppers), S::max_of_each(lowers)];
            let owned = owned_end.saturating_sub(vector.start);
            let [origin, factor] = call.store_scales::<S, E>(vector.start, owned, keys);
            S::store(room.origins.as_mut_ptr().add(vector.start - runs.start), origin);
            S::store(room.factors.as_mut_ptr().add(vector.start - runs.start), factor);
        }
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
                keys_of_run::<S, E>(call.x.at(0), part, ReadAhead::along(call.x.at(0)));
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

unsafe fn measure_columns<S: Lanes, E: Extent>(
    call: &Quantize,
    context: &mut Context,
) -> Result<[Ptr<f32>; 2]> {
    let columns = Columns::new(call.encoded.groups);
    let bytes = 4 * call.encoded.groups.count() as u64;
    let [origins, factors, partials] =
        context.workspace([bytes, bytes, columns.partial_bytes::<E>()])?;
    let (origins, factors) = (origins.cast(), factors.cast());
    columns.fold::<S, E>(
        context,
        call.x,
        partials,
        #[inline(always)]
        |group, lanes, folded| {
            let [origin, factor] = call.store_scales::<S, E>(group, lanes, E::keys::<S>(folded));
            S::store_first(origins.at(group), origin, lanes);
            S::store_first(factors.at(group), factor, lanes);
        },
    )?;
    Ok([origins, factors])
}
