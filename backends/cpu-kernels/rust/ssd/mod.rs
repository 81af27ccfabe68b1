//! The chunked scan of a state-space layer, on the tiles of the matrix product.
//!
//! Chunks go by in order. What the heads of a group share is prepared once, a few chunks ahead, and
//! then each head is a task. So memory does not grow with the number of tokens.
mod decay;
mod head;
mod product;
mod shared;
mod state;

use crate::attention::Arena;
use crate::gemm::Arithmetic;
use crate::ops::ssd::Ssd;
use crate::{Context, Result};
use head::Head;
use shared::Shared;
use state::State;

/// Enough heads at once keep all threads busy to the end of a chunk.
const TASKS_PER_THREAD: usize = 8;

/// Some tokens of one group of one sequence.
#[derive(Clone, Copy)]
struct Chunk {
    sequence: usize,
    group: usize,
    /// Within the sequence.
    first: usize,
    length: usize,
}

impl Chunk {
    /// `line` counts groups across the batch.
    fn new(call: &Ssd, line: usize, index: usize) -> Self {
        let first = index * call.chunk;
        let length = call.chunk.min(call.tokens - first);
        Self { sequence: line / call.groups, group: line % call.groups, first, length }
    }

    /// The first token, counted across the batch.
    fn start(self, call: &Ssd) -> usize {
        self.sequence * call.tokens + self.first
    }
}

pub unsafe fn scan<D: Arithmetic>(call: &Ssd, context: &mut Context) -> Result {
    let (threads, members) = (context.threads(), call.heads / call.groups);
    let (all_lines, all_chunks) = (call.batch * call.groups, call.tokens.div_ceil(call.chunk));
    let most_lines = all_lines.min((TASKS_PER_THREAD * threads).div_ceil(members));
    let most_chunks = all_chunks.min(threads.div_ceil(most_lines));

    let shared_bytes = Arena::bytes_for(|arena| Shared::<D>::lay_out(call, arena));
    let state_bytes = Arena::bytes_for(|arena| State::<D>::lay_out(call, arena));
    let scratch_bytes = Arena::bytes_for(|arena| Head::<D>::lay_out(call, arena)) as u64;
    let [shared, states] = context.workspace([
        (most_lines * most_chunks) as u64 * shared_bytes as u64,
        (most_lines * members) as u64 * state_bytes as u64,
    ])?;
    let shared = |slot| Shared::<D>::lay_out(call, &mut Arena::new(shared.at(slot * shared_bytes)));
    let state = |slot| State::<D>::lay_out(call, &mut Arena::new(states.at(slot * state_bytes)));

    for first_line in (0..all_lines).step_by(most_lines) {
        let lines = most_lines.min(all_lines - first_line);
        for index in 0..all_chunks {
            let ahead = index % most_chunks;
            if ahead == 0 {
                let slots = lines * most_chunks.min(all_chunks - index);
                context.parallel::<D::Simd>(slots, 0, |slot, _| {
                    let chunk = Chunk::new(call, first_line + slot % lines, index + slot / lines);
                    shared(slot).prepare(call, chunk);
                })?;
            }
            context.parallel::<D::Simd>(lines * members, scratch_bytes, |task, worker| {
                let line = task / members;
                let chunk = Chunk::new(call, first_line + line, index);
                let mut head = Head::<D>::lay_out(call, &mut Arena::new(worker.scratch.at(0)));
                let index = chunk.group * members + task % members;
                head.advance(chunk, index, &shared(ahead * lines + line), &state(task));
            })?;
        }
    }
    Ok(())
}
