//! Attention for many rows: each tile of keys and values is packed once, and used by every
//! [`Block`] of the task while it is in the nearest cache.
use super::arithmetic::{Arithmetic, GROUP};
use super::block::{Block, Tile, most_vectors};
use super::head::{Head, Spare};
use super::pack::{self, Panel};
use super::scratch::Arena;
use super::{KEY_TILE, Strategy};
use crate::ops::attention::Attention;
use crate::simd::Simd;
use crate::simd::dot::Dot;
use std::marker::PhantomData;
use std::ops::Range;

/// A task's queries and sums should stay in the second-level cache.
const TASK_BYTES: usize = 256 << 10;

pub struct Wide<A> {
    spare: Spare,
    keys: Panel,
    values: Panel,
    scores: *mut f32,
    blocks: *mut Block,
    /// Where the blocks keep their state.
    state: *mut u8,
    arithmetic: PhantomData<A>,
}

impl<A: Arithmetic> Strategy for Wide<A> {
    const ROW_STEP: usize = most_vectors::<A>() * A::Simd::LANES;
    const EFFICIENT_ROWS: usize = 192;

    fn row_limit(call: &Attention) -> usize {
        (TASK_BYTES / Self::block_bytes(call)).max(1) * Self::ROW_STEP
    }

    fn lay_out(call: &Attention, rows: usize, arena: &mut Arena) -> Self {
        let key_steps = call.dim.div_ceil(A::Scores::CODES).next_multiple_of(4);
        let value_steps = KEY_TILE / A::Values::CODES;
        let channels = call.value_dim.next_multiple_of(4 * GROUP);
        let blocks = rows / Self::ROW_STEP;
        Self {
            spare: arena.spare(call),
            keys: Panel::by_group(arena.take(KEY_TILE * key_steps), key_steps),
            values: Panel::by_group(arena.take(channels * value_steps), value_steps),
            scores: arena.take(KEY_TILE * Self::ROW_STEP),
            blocks: arena.take(blocks),
            state: arena.take(blocks * Self::block_bytes(call)),
            arithmetic: PhantomData,
        }
    }

    unsafe fn attend(&self, head: &Head, rows: Range<usize>) {
        let call = head.call;
        let blocks = self.start_blocks(head, rows);
        let end = blocks.iter().map(|block| block.seen_by_any).max().unwrap_or(0);
        let Self { keys, values, scores, spare, .. } = *self;
        let mut tile = Tile { first: 0, keys, values, scores, key_scales: [0.0; KEY_TILE] };
        while tile.first < end {
            let count = KEY_TILE.min(call.keys - tile.first);
            let steps = call.dim.div_ceil(A::Scores::CODES);
            pack::along_rows::<A::Scores, true>(head.keys(tile.first, count, spare), steps, keys);
            let value_rows = head.values::<A>(tile.first, count, spare);
            pack::across_rows::<A::Values>(value_rows, call.value_dim, values);
            if A::QUANTIZED {
                head.key_scales(tile.first, count, &mut tile.key_scales);
            }
            for block in blocks.iter().filter(|block| block.seen_by_any > tile.first) {
                block.add::<A>(&tile);
            }
            tile.first += KEY_TILE;
        }
        for block in blocks {
            block.finish::<A>(head, spare);
        }
    }
}

impl<A: Arithmetic> Wide<A> {
    fn block_bytes(call: &Attention) -> usize {
        Arena::bytes_for(|arena| Block::lay_out::<A>(call, 0..Self::ROW_STEP, arena))
    }

    unsafe fn start_blocks(&self, head: &Head, mut rows: Range<usize>) -> &[Block] {
        let mut arena = Arena::new(self.state);
        let mut count = 0;
        while !rows.is_empty() {
            let end = rows.end.min(rows.start + Self::ROW_STEP);
            let mut block = Block::lay_out::<A>(head.call, rows.start..end, &mut arena);
            block.start::<A>(head, self.spare);
            self.blocks.add(count).write(block);
            (rows.start, count) = (end, count + 1);
        }
        std::slice::from_raw_parts(self.blocks, count)
    }
}
