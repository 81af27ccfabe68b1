//! Kernels that pass over their operands once or twice: quantizers, conversions and optimizers.
//!
//! Inner loops work on whole *batches* of four vectors, whose codes fill one vector of bytes. They
//! never see a ragged end: that is copied to padded memory first. A *tile* is the run of batches
//! that goes through all the stages of a kernel while it stays in the first-level cache.
use crate::simd::{MAX_LANES, Simd};
use crate::{Context, Pool, Result, Worker};
use std::ops::Range;

/// An array of the expression's values for each vector of a batch.
macro_rules! each_vector {
    ($k:ident => $value:expr) => {
        each_vector!($k => $value, 0 1 2 3)
    };
    ($k:ident => $value:expr, $($index:literal)*) => {
        [$({
            let $k: usize = $index;
            $value
        }),*]
    };
}

/// Compiles a block as a function of its own for the level `S`. An inner loop then has all the
/// registers to itself, and exists once however many kernels call it.
macro_rules! vectorized {
    ($simd:ty, $body:expr) => {
        <$simd>::vectorize(
            #[inline(always)]
            move || $body,
        )
    };
}

pub mod codes;
pub mod columns;
pub mod elementwise;
pub mod fold;
pub mod groups;
#[cfg(feature = "tensor")]
pub mod hadamard;
pub mod halves;
pub mod lanes;
pub mod lpmm;
pub mod optimizer;
pub mod packing;
pub mod quantizer;
#[cfg(feature = "tensor")]
pub mod rotated_columns;
pub mod runs;
pub mod scaled_halves;
pub mod split_format;

pub use lanes::Lanes;

pub type Batch<S> = [<S as Simd>::F; 4];

pub const MAX_BATCH: usize = 4 * MAX_LANES;
pub const TILE: usize = 1024;

/// Elements between the batch in work and the one that is being prefetched.
pub const PREFETCH_DISTANCE: usize = TILE / 2;

/// Fewer elements than this take less time than handing them to another thread.
pub const SMALLEST_TASK: usize = 32 * TILE;
const LARGEST_TASK: usize = 256 * TILE;

/// Scratch memory for a tile, with room for stores and loads that run past its end.
#[repr(C, align(64))]
pub struct TileOf<T>([T; TILE + 2 * MAX_BATCH]);

impl<T> TileOf<T> {
    #[inline(always)]
    pub fn start(&mut self) -> *mut T {
        self.0.as_mut_ptr()
    }
}

/// The elements of one task: whole tiles, and enough tasks to even out the threads.
pub fn task_length(context: &Context, length: usize) -> usize {
    (length / (8 * context.threads())).clamp(SMALLEST_TASK, LARGEST_TASK).next_multiple_of(TILE)
}

/// `range` in consecutive pieces of `size`, of which the last may be short.
#[inline(always)]
pub fn pieces(range: Range<usize>, size: usize) -> impl Iterator<Item = Range<usize>> {
    let mut next = range.start;
    std::iter::from_fn(move || {
        let start = next;
        next += size.min(range.end.saturating_sub(start));
        (start < next).then_some(start..next)
    })
}

/// The order in which tasks start.
#[derive(Clone, Copy)]
pub enum Order {
    Forward,
    /// For a second pass. Each thread then begins with what the first left in its cache.
    Backward,
}

/// Runs `task` on pieces of `0..count`, on all threads. Each thread has a `Scratch` of plain
/// numbers with unspecified values.
pub unsafe fn in_parallel<S: Simd, Scratch>(
    context: &mut Context,
    tasks: (usize, usize),
    order: Order,
    task: impl Fn(Range<usize>, &mut Scratch, usize) + Sync,
) -> Result {
    in_parallel_with::<S>(
        context,
        tasks,
        (order, size_of::<Scratch>()),
        #[inline(always)]
        |range, Worker { index, scratch }| task(range, &mut *scratch.cast().at(0), index),
    )
}

/// The same, for scratch memory whose size depends on the call.
pub unsafe fn in_parallel_with<S: Simd>(
    context: &mut Context,
    (count, per_task): (usize, usize),
    (order, scratch_bytes): (Order, usize),
    task: impl Fn(Range<usize>, Worker) + Sync,
) -> Result {
    let (tasks, threads) = (count.div_ceil(per_task), context.threads());
    context.parallel::<S>(
        tasks,
        scratch_bytes as u64,
        #[inline(always)]
        |turn, worker| {
            let start = per_task
                * match order {
                    Order::Forward => turn,
                    Order::Backward => Pool::mirrored(turn, tasks, threads),
                };
            task(start..count.min(start + per_task), worker)
        },
    )
}

/// Calls `visit(index, count)` for each vector of `length` elements. Only the last can be short.
#[inline(always)]
pub fn for_vectors<S: Simd>(length: usize, mut visit: impl FnMut(usize, usize)) {
    let (whole, rest) = (length / S::LANES, length % S::LANES);
    for vector in 0..whole {
        visit(vector * S::LANES, S::LANES);
    }
    if rest > 0 {
        visit(length - rest, rest);
    }
}

/// The same with whole batches unrolled: `visit` first takes the vector's place in its batch. The
/// same elements of `prefetched` are asked for on the way.
#[inline(always)]
pub fn for_batched_vectors<S: Lanes>(
    length: usize,
    prefetched: Option<*const f32>,
    mut visit: impl FnMut(usize, usize, usize),
) {
    let whole = length - length % S::BATCH;
    for i in batches::<S>(whole) {
        if let Some(start) = prefetched {
            S::prefetch_batch(start.wrapping_add(i));
        }
        each_vector!(k => visit(k, i + k * S::LANES, S::LANES));
    }
    for_vectors::<S>(
        length - whole,
        #[inline(always)]
        |i, lanes| visit(0, whole + i, lanes),
    );
}

#[inline(always)]
pub fn sum_of<S: Simd>([a, b, c, d]: Batch<S>) -> f32 {
    S::reduce_sum(S::add(S::add(a, b), S::add(c, d)))
}

/// The index of each batch that holds any of `length` elements.
#[inline(always)]
pub fn batches<S: Lanes>(length: usize) -> impl Iterator<Item = usize> {
    (0..length.div_ceil(S::BATCH)).map(|batch| batch * S::BATCH)
}
