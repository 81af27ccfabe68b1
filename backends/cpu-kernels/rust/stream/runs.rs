//! Quantizes a few runs at a time: they are measured, and then encoded while they are in the cache.
use super::fold::{Extent, Prefetch, keys_of_run};
use super::groups::{Groups, PerGroup, SHORT_RUN};
use super::packing::width_of;
use super::quantizer::{Room, Scaling};
use super::{Lanes, TILE, pieces, task_length};
use crate::Context;
use crate::ops::quantize::Quantize;
use crate::simd::MAX_LANES;
use std::ops::Range;

/// Limits on what is measured together.
const MOST_RUNS: usize = 256;
const MOST_ELEMENTS: usize = 4 * TILE;

#[repr(C)]
pub struct RunRoom {
    tile: Room,
    /// A vector of each key for each of a vector of runs.
    keys: [[i32; MAX_LANES * MAX_LANES]; 2],
    origins: [f32; MOST_RUNS + MAX_LANES],
    factors: [f32; MOST_RUNS + MAX_LANES],
}

pub struct Runs {
    groups: Groups,
    /// The most that `quantize` takes.
    pub at_once: usize,
    measure: unsafe fn(&Quantize, Range<usize>, usize, Prefetch, &mut RunRoom),
}

impl Runs {
    pub fn new<S: Lanes, E: Extent>(call: &Quantize) -> Self {
        let groups = call.encoded.groups;
        let measure = match groups.fixed_run() {
            SHORT_RUN => measure_runs::<S, E, SHORT_RUN>,
            128 => measure_runs::<S, E, 128>,
            _ => measure_runs::<S, E, 0>,
        };
        Self { groups, at_once: (MOST_ELEMENTS / groups.run).clamp(1, MOST_RUNS), measure }
    }

    /// The runs of one task, when `count` are shared out.
    pub fn per_task(&self, context: &Context, count: usize) -> usize {
        let mean_length = self.groups.length() / self.groups.count();
        task_length(context, count * mean_length)
            .div_ceil(mean_length)
            .next_multiple_of(self.at_once)
    }

    /// `prefetch` tells the two passes over some elements what to fetch. The task must finish the
    /// call's output.
    #[inline(always)]
    pub unsafe fn quantize<S: Lanes>(
        &self,
        call: &Quantize,
        owned: Range<usize>,
        prefetch: impl Fn(&Range<usize>) -> [Prefetch; 2],
        room: &mut RunRoom,
    ) {
        // A byte belongs to the run of its first code, whose task also measures the runs that share it.
        let (groups, codes_per_byte) = (self.groups, 8 / width_of(call.encoded.bits));
        let first_code =
            |run| groups.start_of_run(run).next_multiple_of(codes_per_byte).min(groups.length());
        let (first, elements) = (owned.start, first_code(owned.start)..first_code(owned.end));
        let [early, prefetch] = prefetch(&elements);
        (self.measure)(call, first..groups.run_of(elements.end - 1) + 1, owned.end, early, room);
        let origins = PerGroup { values: room.origins.as_ptr(), first };
        let factors = PerGroup { values: room.factors.as_ptr(), first };
        call.encode::<S>(
            elements,
            Scaling { origins, factors, prefetch, output: call.output() },
            &mut room.tile,
        );
    }
}

/// Fills the origins and factors of `room`, and stores the scales of the runs before `owned_end`.
unsafe fn measure_runs<S: Lanes, E: Extent, const FIXED: usize>(
    call: &Quantize,
    runs: Range<usize>,
    owned_end: usize,
    prefetch: Prefetch,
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
                let [upper, lower] = keys_of_run::<S, E>(x, start..end, prefetch);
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
