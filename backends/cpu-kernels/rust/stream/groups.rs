//! Which elements share a scale, and the scale of each element of a tile.
use super::{Batch, Lanes, MAX_BATCH, TileOf, for_vectors};
use std::ops::Range;

arguments! {
    /// Core's `GroupLayout`.
    pub struct Groups {
        pub batch: usize,
        pub rows: usize,
        pub cols: usize,
        /// The length of the runs that each row is cut into, or 0 for a group for each column.
        pub run: usize,
    }
}

/// The numbers of a tile's groups, such as their scales.
pub trait Numbers: Copy {
    /// One for each element of the batch that starts at `index` of the tile.
    unsafe fn at<S: Lanes>(self, index: usize) -> Batch<S>;
}

/// A number for each element of a tile, to the end of its last batch.
#[derive(Clone, Copy)]
pub struct PerElement {
    values: *const f32,
    /// Zero when one batch serves the whole tile, and one less than the period when they repeat.
    index_mask: usize,
}

impl Numbers for PerElement {
    #[inline(always)]
    unsafe fn at<S: Lanes>(self, index: usize) -> Batch<S> {
        S::load_batch(self.values.add(index & self.index_mask))
    }
}

impl PerElement {
    pub const ZERO: Self = Self { values: [0.0; MAX_BATCH].as_ptr(), index_mask: 0 };

    #[inline(always)]
    pub unsafe fn vector_at<S: Lanes>(self, index: usize) -> S::F {
        S::load(self.values.add(index & self.index_mask))
    }
}

/// A number for each run of a tile, read where it lies. Runs end at multiples of [`SHORT_RUN`].
#[derive(Clone, Copy)]
pub struct PerRun {
    values: *const f32,
    /// The elements of the first run that come before the tile.
    lead: usize,
    /// Runs in an element, in units of 2^-32.
    rate: u64,
}

impl PerRun {
    /// Up to so many elements, a product with the rate divides exactly.
    pub const LONGEST: usize = 1 << 15;
}

impl Numbers for PerRun {
    #[inline(always)]
    unsafe fn at<S: Lanes>(self, index: usize) -> Batch<S> {
        let [first, second] = [0, 2 * S::LANES / SHORT_RUN * SHORT_RUN]
            .map(|half| ((self.lead + index + half) as u64 * self.rate) >> 32)
            .map(|run| *self.values.add(run as usize));
        [S::splat(first), S::splat(first), S::splat(second), S::splat(second)]
    }
}

/// A number for each group from `first` on.
#[derive(Clone, Copy)]
pub struct PerGroup {
    pub values: *const f32,
    pub first: usize,
}

impl PerGroup {
    pub fn all(values: *const f32) -> Self {
        Self { values, first: 0 }
    }

    #[inline(always)]
    unsafe fn at(self, group: usize) -> *const f32 {
        self.values.add(group - self.first)
    }
}

/// Walks over consecutive runs without dividing. If `FIXED` is not 0, all have that length.
pub struct RunLengths<const FIXED: usize> {
    cols: usize,
    run: usize,
    col: usize,
}

impl<const FIXED: usize> RunLengths<FIXED> {
    #[inline(always)]
    pub fn next_length(&mut self) -> usize {
        if FIXED > 0 {
            return FIXED;
        }
        let length = self.run.min(self.cols - self.col);
        self.col = if self.col + length == self.cols { 0 } else { self.col + length };
        length
    }
}

/// The commonest short block. Loops over it are unrolled.
pub const SHORT_RUN: usize = 32;

/// Narrow rows are repeated from this far back, where the stores have long finished.
const REPEAT_DISTANCE: usize = 128;

impl Groups {
    pub fn length(self) -> usize {
        self.batch * self.rows * self.cols
    }

    pub fn by_column(self) -> bool {
        self.run == 0
    }

    pub fn count(self) -> usize {
        self.batch * if self.by_column() { self.cols } else { self.rows * self.runs_per_row() }
    }

    fn runs_per_row(self) -> usize {
        self.cols.div_ceil(self.run)
    }

    /// The first element of a run; the length of the tensor for the run after the last.
    pub fn start_of_run(self, run: usize) -> usize {
        run / self.runs_per_row() * self.cols + run % self.runs_per_row() * self.run
    }

    pub fn run_of(self, element: usize) -> usize {
        element / self.cols * self.runs_per_row() + element % self.cols / self.run
    }

    /// The length of every run, or 0 if they differ.
    pub fn fixed_run(self) -> usize {
        if self.cols.is_multiple_of(self.run) { self.run } else { 0 }
    }

    pub fn runs_from<const FIXED: usize>(self, run: usize) -> RunLengths<FIXED> {
        RunLengths { cols: self.cols, run: self.run, col: run % self.runs_per_row() * self.run }
    }

    /// The numbers of a tile of up to [`PerRun::LONGEST`] as they lie, if the ends of its runs allow that.
    #[inline(always)]
    pub unsafe fn per_run<S: Lanes, const N: usize>(
        self,
        numbers: [PerGroup; N],
        tile: &Range<usize>,
    ) -> Option<[PerRun; N]> {
        if self.by_column() {
            return None;
        }
        let (first, col) = (self.run_of(tile.start), tile.start % self.cols);
        let left = (self.run - col % self.run).min(self.cols - col);
        let (lead, rate) = if left >= tile.len() {
            (0, 0)
        } else if self.fixed_run() > 0
            && (self.run | left).is_multiple_of(SHORT_RUN)
            && tile.len().is_multiple_of(S::BATCH)
        {
            // A tile meets no more ends of longer runs than of these.
            let run = self.run.min(PerRun::LONGEST);
            (run - left, (1u64 << 32).div_ceil(run as u64))
        } else {
            return None;
        };
        Some(numbers.map(|numbers| PerRun { values: numbers.at(first), lead, rate }))
    }

    /// Gives each element of a tile the number of its group. It reads no other group's number.
    pub unsafe fn spread<S: Lanes>(
        self,
        numbers: PerGroup,
        tile: &Range<usize>,
        room: &mut TileOf<f32>,
    ) -> PerElement {
        let (start, count, to) = (tile.start, tile.len(), room.start());
        if self.by_column() {
            vectorized!(S, self.spread_columns::<S>(numbers, start, count, to))
        } else {
            vectorized!(S, self.spread_runs::<S>(numbers, start, count, to))
        }
    }

    #[inline(always)]
    unsafe fn spread_runs<S: Lanes>(
        self,
        numbers: PerGroup,
        start: usize,
        count: usize,
        to: *mut f32,
    ) -> PerElement {
        let first = self.run_of(start);
        let (mut runs, mut number) = (self.runs_from::<0>(first), numbers.at(first));
        if self.fixed_run() == SHORT_RUN && start.is_multiple_of(SHORT_RUN) {
            for run in 0..count.div_ceil(SHORT_RUN) {
                let vector = S::splat(*number.add(run));
                for i in (0..SHORT_RUN).step_by(S::LANES) {
                    S::store(to.add(run * SHORT_RUN + i), vector);
                }
            }
            return PerElement { values: to, index_mask: !0 };
        }
        let (mut done, mut end) = (0, runs.next_length() - start % self.cols % self.run);
        if end >= count {
            S::store_batch(to, [S::splat(*number); 4]);
            return PerElement { values: to, index_mask: 0 };
        }
        while done < count {
            // Each run overwrites what the one before it wrote past its end.
            let (vector, stop) = (S::splat(*number), end.min(count));
            while done < stop {
                S::store_batch(to.add(done), [vector; 4]);
                done += S::BATCH;
            }
            (done, end, number) = (end, end + runs.next_length(), number.add(1));
        }
        PerElement { values: to, index_mask: !0 }
    }

    #[inline(always)]
    unsafe fn spread_columns<S: Lanes>(
        self,
        numbers: PerGroup,
        start: usize,
        count: usize,
        to: *mut f32,
    ) -> PerElement {
        let (cols, size) = (self.cols, self.rows * self.cols);
        let (mut row, mut col) = (numbers.at(start / size * cols), start % cols);
        if col + count.next_multiple_of(S::BATCH) <= cols {
            return PerElement { values: row.add(col), index_mask: !0 };
        }
        if col == 0 && cols.is_power_of_two() && cols >= S::BATCH && start % size + count <= size {
            return PerElement { values: row, index_mask: cols - 1 };
        }
        let period = REPEAT_DISTANCE.next_multiple_of(cols);
        let (mut done, mut matrix_end) = (0, size - start % size);
        while done < count {
            let end = matrix_end.min(count);
            let copied = end.min(done + period);
            while done < copied {
                let (from, into) = (row.add(col), to.add(done));
                let length = (cols - col).min(copied - done);
                for_vectors::<S>(
                    length,
                    #[inline(always)]
                    |i, lanes| S::store(into.add(i), S::load_first(from.add(i), lanes)),
                );
                (done, col) = (done + length, 0);
            }
            while done < end {
                S::store(to.add(done), S::load(to.add(done - period)));
                done += S::LANES;
            }
            (done, matrix_end, row) = (end, matrix_end + size, row.add(cols));
        }
        PerElement { values: to, index_mask: !0 }
    }
}
