//! Kernels over a graph in CSR form. A task owns whole rows, so no sum depends on the threads. Every
//! index is clamped before use: a damaged graph gives wrong numbers, but touches only its operands.
use crate::simd::quad;
use crate::simd::streams::Fetcher;
use crate::stream::Lanes;
use crate::{Context, Ptr, Result};
use std::ops::Range;

#[macro_use]
pub mod features;
pub mod row_sums;

const CACHE_LINE: usize = 64;

arguments! {
    pub struct Graph {
        pub rows: usize,
        pub edges: usize,
        pub row_starts: Ptr<u32>,
    }

    /// The node that each edge comes from.
    pub struct Sources {
        pub count: usize,
        pub columns: Ptr<u32>,
    }
}

impl Graph {
    #[inline(always)]
    pub unsafe fn start(&self, row: usize) -> usize {
        (*self.row_starts.at(row) as usize).min(self.edges)
    }

    #[inline(always)]
    pub unsafe fn edges_of(&self, row: usize) -> Range<usize> {
        self.start(row)..self.start(row + 1)
    }

    /// The edge whose operands to ask for while `edge` is in work.
    #[inline(always)]
    pub fn ahead(&self, edge: usize, distance: usize) -> usize {
        (edge + distance).min(self.edges - 1)
    }

    /// The first row with at least `work` rows and edges before it.
    unsafe fn row_after(&self, work: u64) -> usize {
        let (mut low, mut high) = (0, self.rows);
        while low < high {
            let middle = low + (high - low) / 2;
            if ((self.start(middle) + middle) as u64) < work {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        low
    }

    /// Runs `task(matrix, rows)` on runs of rows with about equally many edges of `width` elements.
    pub unsafe fn in_parallel<S: Lanes>(
        &self,
        context: &mut Context,
        (batch, width): (usize, usize),
        task: impl Fn(usize, Range<usize>) + Sync,
    ) -> Result {
        const TASK_ELEMENTS: usize = 1 << 18;
        let per_task = TASK_ELEMENTS.div_ceil(width.max(32));
        let runs = (self.rows + self.edges).div_ceil(per_task);
        let boundary = |run: usize| self.row_after(run as u64 * per_task as u64);
        context.parallel::<S>(
            batch * runs,
            0,
            #[inline(always)]
            |index, _| task(index / runs, boundary(index % runs)..boundary(index % runs + 1)),
        )
    }
}

impl Sources {
    #[inline(always)]
    pub unsafe fn of(&self, edge: usize) -> usize {
        (*self.columns.at(edge) as usize).min(self.count - 1)
    }

    /// For addresses that are only prefetched.
    #[inline(always)]
    pub unsafe fn unchecked(&self, edge: usize) -> usize {
        *self.columns.at(edge) as usize
    }
}

/// How many edges ahead to ask for rows of this size: enough to keep the memory busy.
pub fn prefetch_distance(row_bytes: usize) -> usize {
    (12288 / row_bytes.max(1)).clamp(16, 128)
}

#[inline(always)]
pub fn prefetch(fetcher: Fetcher, start: *const u8, bytes: usize) {
    fetcher.fetch(start, bytes.div_ceil(CACHE_LINE), CACHE_LINE);
    // A few bytes seldom reach into a second line.
    if bytes > 16 {
        fetcher.fetch(start.wrapping_add(bytes - 1), 1, 0);
    }
}

/// A task's part of a result, which ends at element `end`.
#[derive(Clone, Copy)]
pub struct Output {
    pub y: Ptr<f32>,
    pub end: usize,
}

impl Output {
    /// Stores `count` lanes. Partial stores are slow, so it may spoil the elements after them in
    /// the task's part: write those later.
    #[inline(always)]
    pub unsafe fn store<S: Lanes>(self, index: usize, values: S::F, count: usize) {
        if count <= 4 && index + 4 <= self.end {
            quad::store(self.y.at(index).cast(), *(&raw const values).cast())
        } else if index + S::LANES <= self.end {
            S::store(self.y.at(index), values)
        } else {
            S::store_first(self.y.at(index), values, count)
        }
    }
}
