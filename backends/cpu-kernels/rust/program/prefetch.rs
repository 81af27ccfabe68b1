//! Memory would idle while a tile is in work, so each loop over it fetches a part of the next one.
use super::{INPUTS, LINE, OUTPUTS, TILE};
use crate::simd::quad::prefetch_far;
use crate::simd::streams::Fetcher;
use crate::stream::Lanes;
use std::ptr::null;

/// One loop's part.
#[derive(Clone, Copy)]
pub struct Prefetcher {
    at: *const f32,
    /// In floats, for each cache line that the loop works on.
    step: usize,
    fetcher: Fetcher,
}

impl Prefetcher {
    /// Call it for each batch. Requests in a burst would wait on each other.
    #[inline(always)]
    pub fn fetch<S: Lanes>(&mut self) {
        let lines = S::BATCH / LINE;
        if lines * self.step > LINE {
            self.fetcher.fetch(self.at.cast(), lines, 4 * self.step);
        } else if lines > 0 {
            // Among so many loops the line has time to come from the second level.
            unsafe { prefetch_far(self.at.cast()) }
        }
        self.at = self.at.wrapping_add(lines * self.step);
    }
}

/// Deals the next tiles of some tensors out to loops.
pub struct Streams {
    tiles: [*const f32; INPUTS + OUTPUTS],
    count: usize,
    step: usize,
    turn: usize,
    /// The floats of each tile that earlier rounds have taken.
    taken: usize,
}

impl Streams {
    #[inline(always)]
    pub fn new() -> Self {
        Self { tiles: [null(); INPUTS + OUTPUTS], count: 0, step: 0, turn: 0, taken: 0 }
    }

    #[inline(always)]
    pub fn follow(&mut self, next_tile: *const f32) {
        self.tiles[self.count] = next_tile;
        self.count += 1;
    }

    /// Follows the last `follow`. Tensors beyond the number of loops are left to the processor.
    #[inline(always)]
    pub fn share_among(&mut self, loops: usize) {
        self.step = LINE.div_ceil((loops / self.count.max(1)).max(1));
    }

    #[inline(always)]
    pub fn next_part(&mut self) -> Prefetcher {
        let fetcher = Fetcher::chosen();
        if self.count == 0 || self.taken >= TILE {
            return Prefetcher { at: std::ptr::from_ref(self).cast(), step: 0, fetcher };
        }
        let prefetch = Prefetcher {
            at: self.tiles[self.turn].wrapping_add(self.taken),
            step: self.step,
            fetcher,
        };
        self.turn += 1;
        if self.turn == self.count {
            (self.turn, self.taken) = (0, self.taken + TILE / LINE * self.step);
        }
        prefetch
    }
}
