//! Attention for many rows: each tile of keys and values is packed once, and used by every
//! [`Block`] of the task while it is in the nearest cache.
use super::arithmetic::{Arithmetic, GROUP};
use super::block::{Block, most_vectors};
use super::head::{Head, Spare};
use super::pack::{self, Panel};
use super::products::Tile;
use super::scratch::Arena;
use super::{KEY_TILE, Strategy};
use crate::ops::attention::Attention;
use crate::simd::Simd;
use crate::simd::dot::Dot;
use std::marker::PhantomData;
use std::ops::Range;

/// A task's queries and sums should stay in the second-level cache.
const TASK_BYTES: usize = 256 << 10;

/// A faster way to the same products that works only for some data. By default there is none.
pub trait Shortcut {
    fn lay_out(call: &Attention, blocks: usize, arena: &mut Arena) -> Self;
    unsafe fn start_block(&mut self, _index: usize, _block: &Block) {}
    /// `coded_channels` is 0 if the values are floats.
    unsafe fn start_tile(&mut self, _tile: &Tile, _groups: usize, _coded_channels: usize) {}

    /// Tells whether it has done the work of [`Block::score`].
    unsafe fn score(&self, _index: usize, _block: &Block, _tile: &Tile, _groups: usize) -> bool {
        false
    }

    /// Tells whether it has done the work of [`Block::accumulate`].
    unsafe fn accumulate(&self, _block: &Block, _tile: &Tile, _groups: usize) -> bool {
        false
    }
}

impl Shortcut for () {
    fn lay_out(_: &Attention, _: usize, _: &mut Arena) {}
}

pub struct Wide<A, C = ()> {
    spare: Spare,
    tile: Tile,
    shortcut: C,
    blocks: *mut Block,
    /// Where the blocks keep their state.
    state: *mut u8,
    arithmetic: PhantomData<A>,
}

impl<A: Arithmetic, C: Shortcut> Strategy for Wide<A, C> {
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
            tile: Tile {
                first: 0,
                key_scales: [0.0; KEY_TILE],
                keys: Panel::by_group(arena.take(KEY_TILE * key_steps), key_steps),
                values: Panel::by_group(arena.take(channels * value_steps), value_steps),
                scores: arena.take(KEY_TILE * Self::ROW_STEP),
            },
            shortcut: C::lay_out(call, blocks, arena),
            blocks: arena.take(blocks),
            state: arena.take(blocks * Self::block_bytes(call)),
            arithmetic: PhantomData,
        }
    }

    unsafe fn attend(&mut self, head: &Head, rows: Range<usize>) {
        let blocks = std::slice::from_raw_parts(self.blocks, self.start_blocks(head, rows));
        let end = blocks.iter().map(|block| block.seen_by_any).max().unwrap_or(0);
        for first in (0..end).step_by(KEY_TILE) {
            self.pack_tile(head, first);
            let Self { tile, shortcut, .. } = &*self;
            for (index, block) in blocks.iter().enumerate() {
                let groups = block.groups_in(tile);
                if groups == 0 {
                    continue;
                }
                if !shortcut.score(index, block, tile, groups) {
                    block.score::<A>(tile, groups);
                }
                block.weigh::<A::Simd, A>(tile, groups);
                if !shortcut.accumulate(block, tile, groups) {
                    block.accumulate::<A>(tile, groups);
                }
            }
        }
        for block in blocks {
            block.finish::<A>(head, self.spare);
        }
    }
}

impl<A: Arithmetic, C: Shortcut> Wide<A, C> {
    fn block_bytes(call: &Attention) -> usize {
        Arena::bytes_for(|arena| Block::lay_out::<A>(call, 0..Self::ROW_STEP, arena))
    }

    /// Gives their number.
    unsafe fn start_blocks(&mut self, head: &Head, mut rows: Range<usize>) -> usize {
        let mut arena = Arena::new(self.state);
        let mut count = 0;
        while !rows.is_empty() {
            let end = rows.end.min(rows.start + Self::ROW_STEP);
            let mut block = Block::lay_out::<A>(head.call, rows.start..end, &mut arena);
            block.start::<A>(head, self.spare);
            self.shortcut.start_block(count, &block);
            self.blocks.add(count).write(block);
            (rows.start, count) = (end, count + 1);
        }
        count
    }

    unsafe fn pack_tile(&mut self, head: &Head, first: usize) {
        let (call, tile) = (head.call, &mut self.tile);
        let count = KEY_TILE.min(head.length - first);
        tile.first = first;
        let keys = head.keys(first, count, self.spare);
        pack::along_rows::<A::Scores, true>(keys, call.dim.div_ceil(A::Scores::CODES), tile.keys);
        let values = head.values::<A>(first, count, self.spare);
        pack::across_rows::<A::Values>(values, call.value_dim, tile.values);
        if A::QUANTIZED {
            head.key_scales(first, count, &mut tile.key_scales);
        }
        let coded_channels = if A::CODED_WEIGHTS { call.value_dim } else { 0 };
        self.shortcut.start_tile(tile, count.div_ceil(GROUP), coded_channels);
    }
}
