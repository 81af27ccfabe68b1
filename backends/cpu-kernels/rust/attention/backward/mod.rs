//! The backward pass of f32 attention. The weights are made again from the log-sum-exp, a tile at a
//! time, so five products give all three gradients and no score reaches main memory.
//!
//! A task is a K/V head. A head that would leave threads idle is shared out instead: some tasks take
//! a part of its keys for `dk` and `dv`, and others a part of its rows for `dq`. That costs seven
//! products, but every sum keeps its order, so the thread count changes nothing.
mod chunk;
mod products;
mod tile;

use super::block::most_vectors;
use super::scratch::Arena;
use super::{WORTH_THREADS, key_count};
use crate::ops::attention_backward::AttentionBackward;
use crate::simd::Simd;
use crate::simd::dot::Float;
use crate::{Context, Result};
use chunk::{CHUNK_ROWS, Chunk};
use std::ops::Range;
use tile::Tile;

/// A panel of tiles stays in the second-level cache while all rows go by.
const PANEL_BYTES: usize = 640 << 10;

struct Task {
    /// A K/V head, counted across the batch.
    head: usize,
    /// It starts at a tile's first key.
    keys: Range<usize>,
    /// Counted across the query heads that share the K/V head.
    chunks: Range<usize>,
    wants_dq: bool,
    wants_dk_dv: bool,
}

pub unsafe fn run<S: Simd>(call: &AttentionBackward, context: &mut Context) -> Result {
    if const { most_vectors::<(Float<S>, Float<S>)>() == 4 } {
        run_tasks::<S, 4>(call, context)
    } else if const { most_vectors::<(Float<S>, Float<S>)>() == 3 } {
        run_tasks::<S, 3>(call, context)
    } else {
        run_tasks::<S, 2>(call, context)
    }
}

unsafe fn run_tasks<S: Simd, const VECTORS: usize>(
    call: &AttentionBackward,
    context: &mut Context,
) -> Result {
    let (heads, threads) = (call.batch * call.kv_heads, context.threads());
    let chunks = call.heads / call.kv_heads * call.queries.div_ceil(CHUNK_ROWS);
    let whole = |head| Task {
        head,
        keys: 0..call.keys,
        chunks: 0..chunks,
        wants_dq: true,
        wants_dk_dv: true,
    };
    let bytes = Arena::bytes_for(|arena| Scratch::<S, VECTORS>::lay_out(call, arena)) as u64;
    let mut run_each = |count: usize, per_task: usize, task_of: &(dyn Fn(usize) -> Task + Sync)| {
        context.parallel::<S>(count / per_task, bytes, |index, worker| {
            let mut arena = Arena::new(worker.scratch.at(0));
            let mut scratch = Scratch::<S, VECTORS>::lay_out(call, &mut arena);
            for index in index * per_task..(index + 1) * per_task {
                scratch.run(call, &task_of(index));
            }
        })
    };
    let per_row = call.keys as u64 * (call.dim + call.value_dim) as u64;
    if per_row.saturating_mul((call.batch * call.heads * call.queries) as u64) < WORTH_THREADS {
        return run_each(heads, heads, &whole);
    }
    let left_over = heads % threads;
    let shared = if 3 * left_over < 2 * threads { left_over } else { 0 };
    if shared < heads {
        run_each(heads - shared, 1, &whole)?;
    }
    if shared == 0 {
        return Ok(());
    }
    let parts = (2 * threads).div_ceil(shared);
    let part_keys = call.keys.div_ceil(parts).next_multiple_of(Tile::<S, VECTORS>::KEYS);
    let part_chunks = chunks.div_ceil(parts);
    let key_parts = call.keys.div_ceil(part_keys);
    let per_head = key_parts + chunks.div_ceil(part_chunks);
    run_each(shared * per_head, 1, &|index| {
        let (task, part) = (whole(heads - shared + index / per_head), index % per_head);
        if part < key_parts {
            let keys = part * part_keys..call.keys.min((part + 1) * part_keys);
            return Task { keys, wants_dq: false, ..task };
        }
        // Under a causal mask the last rows take longest, so they go first.
        let first = (per_head - 1 - index % per_head) * part_chunks;
        Task { chunks: first..chunks.min(first + part_chunks), wants_dk_dv: false, ..task }
    })
}

/// A thread's memory.
struct Scratch<S, const VECTORS: usize> {
    chunk: Chunk,
    panel_tiles: usize,
    tiles: *mut Tile<S, VECTORS>,
    /// Where the tiles keep their numbers.
    state: *mut u8,
    /// A row for each of the chunk's, and a column for each key of a tile.
    weights: *mut f32,
    spare: *mut u8,
}

impl<S: Simd, const VECTORS: usize> Scratch<S, VECTORS> {
    const TILE_KEYS: usize = Tile::<S, VECTORS>::KEYS;

    fn lay_out(call: &AttentionBackward, arena: &mut Arena) -> Self {
        let tile_bytes = Arena::bytes_for(|arena| Tile::<S, VECTORS>::lay_out(call, 0..0, arena));
        let panel_tiles = (PANEL_BYTES / tile_bytes).clamp(1, call.keys.div_ceil(Self::TILE_KEYS));
        Self {
            chunk: Chunk::lay_out::<S>(call, arena),
            panel_tiles,
            tiles: arena.take(panel_tiles),
            state: arena.take(panel_tiles * tile_bytes),
            weights: arena.take(CHUNK_ROWS * Self::TILE_KEYS),
            spare: arena.rows(call.dim.max(call.value_dim)),
        }
    }

    unsafe fn run(&mut self, call: &AttentionBackward, task: &Task) {
        let length = key_count(call.key_lengths, task.head / call.kv_heads, call.keys);
        let end = length.clamp(task.keys.start, task.keys.end);
        if task.wants_dk_dv {
            let (first, padding) = (task.head * call.keys + end, task.keys.end - end);
            call.dk.at(first * call.dim).write_bytes(0, padding * call.dim);
            call.dv.at(first * call.value_dim).write_bytes(0, padding * call.value_dim);
        }
        let panel_keys = self.panel_tiles * Self::TILE_KEYS;
        // A head without keys still has an empty panel, which clears `dq`.
        for first in (task.keys.start..end.max(1)).step_by(panel_keys) {
            let tiles = self.pack_panel(call, task, first..end.min(first + panel_keys));
            for index in task.chunks.clone() {
                let chunk = &mut self.chunk;
                chunk.move_to(call, task.head, index, length);
                if chunk.seen_by_any() > first {
                    chunk.pack::<S>(call);
                    let seen =
                        tiles.iter().take_while(|tile| tile.keys.start < chunk.seen_by_any());
                    for (place, tile) in seen.enumerate() {
                        let upcoming = chunk.upcoming(call, place);
                        products::add_gradients(call, task, chunk, tile, self.weights, upcoming);
                    }
                    if task.wants_dq {
                        chunk.write_dq::<S>(call, first > 0);
                    }
                } else if task.wants_dq && first == 0 {
                    chunk.clear_dq(call);
                }
            }
            for tile in tiles.iter().filter(|_| task.wants_dk_dv) {
                tile.write_gradients(call, task.head, self.spare);
            }
        }
    }

    unsafe fn pack_panel<'a>(
        &self,
        call: &AttentionBackward,
        task: &Task,
        keys: Range<usize>,
    ) -> &'a [Tile<S, VECTORS>] {
        let mut arena = Arena::new(self.state);
        for (index, first) in keys.clone().step_by(Self::TILE_KEYS).enumerate() {
            let tile =
                Tile::lay_out(call, first..keys.end.min(first + Self::TILE_KEYS), &mut arena);
            tile.pack(call, task, self.spare);
            self.tiles.add(index).write(tile);
        }
        std::slice::from_raw_parts(self.tiles, keys.len().div_ceil(Self::TILE_KEYS))
    }
}
