//! Attention by online softmax over tiles of keys.
//!
//! A task takes some rows of one K/V head through all their keys. No row's arithmetic depends on the
//! rows around it, so tasks can be cut to suit the thread count without changing the result.
mod arithmetic;
pub mod backward;
mod block;
mod head;
mod narrow;
mod narrow_scores;
mod pack;
mod products;
mod scratch;
#[cfg(target_arch = "x86_64")]
mod short_sums;
mod softmax;
mod wide;

pub use scratch::Arena;
#[cfg(feature = "ssd")]
pub use softmax::shrink;

use crate::ops::attention::Attention;
use crate::simd::Simd;
use crate::{Context, Ptr, Result};
use arithmetic::Arithmetic;
use head::Head;
use std::ops::Range;

/// `keyTile` of the contract.
const KEY_TILE: usize = 64;
/// Fewer multiplications than this are done sooner than another thread could help.
const WORTH_THREADS: u64 = 1 << 18;

/// The keys of one sequence that are no padding.
unsafe fn key_count(key_lengths: Ptr<i32>, sequence: usize, keys: usize) -> usize {
    if key_lengths.is_null() { keys } else { keys.min((*key_lengths.at(sequence)).max(0) as usize) }
}

/// One way to map rows to vectors. A value is its layout in a thread's scratch memory.
trait Strategy {
    /// Tasks start at multiples of this many rows.
    const ROW_STEP: usize;
    /// Tasks with fewer rows spend too much of their time on reading and packing tiles.
    const EFFICIENT_ROWS: usize;

    /// The most rows that a task should have; a multiple of `ROW_STEP`.
    fn row_limit(call: &Attention) -> usize;
    fn lay_out(call: &Attention, rows: usize, arena: &mut Arena) -> Self;
    unsafe fn attend(&mut self, head: &Head, rows: Range<usize>);
}

pub unsafe fn run<A: Arithmetic>(call: &Attention, context: &mut Context) -> Result {
    if call.rows_per_kv_head() <= narrow::most_rows::<A>() {
        return run_tasks::<A, narrow::Narrow<A>>(call, context);
    }
    // On x86, only AVX2 multiplies pairs.
    #[cfg(target_arch = "x86_64")]
    if const { <A::Scores as crate::simd::dot::Dot>::CODES == 2 } {
        return run_tasks::<A, wide::Wide<A, short_sums::ShortSums>>(call, context);
    }
    run_tasks::<A, wide::Wide<A>>(call, context)
}

/// Long tasks share each tile among more rows, and many tasks keep all threads busy to the end.
fn rows_per_task<T: Strategy>(call: &Attention, threads: usize) -> usize {
    let (rows, heads) = (call.rows_per_kv_head(), call.batch * call.kv_heads);
    let for_cache = rows.div_ceil(T::row_limit(call));
    let for_balance = if threads > 1 { (16 * threads).div_ceil(heads) } else { 1 };
    let efficient = for_balance.min(rows / T::EFFICIENT_ROWS);
    let parts = for_cache.max(efficient).max(threads.div_ceil(heads));
    rows.div_ceil(parts).next_multiple_of(T::ROW_STEP)
}

unsafe fn run_tasks<A: Arithmetic, T: Strategy>(call: &Attention, context: &mut Context) -> Result {
    let (rows, heads) = (call.rows_per_kv_head(), call.batch * call.kv_heads);
    let per_row = call.keys as u64 * (call.dim + call.value_dim) as u64;
    let alone = per_row.saturating_mul((heads * rows) as u64) < WORTH_THREADS;
    let length = rows_per_task::<T>(call, if alone { 1 } else { context.threads() });
    let parts = rows.div_ceil(length);
    let (tasks, parts_per_task) = if alone { (1, heads * parts) } else { (heads * parts, 1) };
    let scratch_bytes = Arena::bytes_for(|arena| T::lay_out(call, length, arena));
    context.parallel::<<A::Simd as Simd>::Plain>(tasks, scratch_bytes as u64, |task, worker| {
        let mut strategy = T::lay_out(call, length, &mut Arena::new(worker.scratch.at(0)));
        for part in task * parts_per_task..(task + 1) * parts_per_task {
            // Under a causal mask the last rows take longest, so they go first.
            let first = (parts - 1 - part % parts) * length;
            strategy.attend(&Head::new::<A>(call, part / parts), first..rows.min(first + length));
        }
    })
}
