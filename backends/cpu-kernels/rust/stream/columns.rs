//! Folds each column of each matrix. The order of the operations depends on the shape alone.
use super::fold::{Fold, Folded, fold_four};
use super::groups::Groups;
use super::{
    Batch, Lanes, MAX_BATCH, Order, SMALLEST_TASK, batches, for_vectors, in_parallel, pieces,
};
use crate::simd::MAX_LANES;
use crate::simd::streams::Fetcher;
use crate::{Context, Ptr, Result};
use std::ops::Range;

const STRIP: usize = 4096;
/// How far along each line its stream is fetched.
const LINE_PREFETCH_DISTANCE: usize = 256;
const LEAST_BAND: usize = 128;

/// Rows that are folded in registers. More would be more streams than a prefetcher follows.
const ROWS_AT_ONCE: usize = 4;

/// The elements that a second pass can expect to find in the caches.
const PART: usize = 1 << 19;
/// So many codes fill whole bytes at any width.
const BYTE_CODES: usize = 8;

/// A matrix seen as *lines* of one row, or of enough narrow rows to fill vectors. *Bands* of lines
/// are cut into *strips*, and each band has one line of partial results.
#[derive(Clone, Copy)]
pub struct Columns {
    groups: Groups,
    width: usize,
    lines: usize,
    band_lines: usize,
    bands: usize,
}

/// A line of partial results, with one plane for each part of a fold.
#[derive(Clone, Copy)]
struct Partials {
    start: Ptr<f32>,
    plane: usize,
}

impl Partials {
    #[inline(always)]
    unsafe fn load<S: Lanes, F: Fold>(self, index: usize) -> Folded<S> {
        let mut folded = [S::splat_i(0); 3];
        for (part, vector) in folded.iter_mut().enumerate().take(F::PARTS) {
            *vector = S::to_bits(S::load(self.start.at(part * self.plane + index)));
        }
        folded
    }

    #[inline(always)]
    unsafe fn store<S: Lanes, F: Fold>(self, index: usize, folded: Folded<S>, lanes: usize) {
        for (part, &vector) in folded.iter().enumerate().take(F::PARTS) {
            S::store_first(self.start.at(part * self.plane + index), S::from_bits(vector), lanes);
        }
    }

    /// For a fold of one part.
    #[inline(always)]
    unsafe fn join_batch<S: Lanes, F: Fold>(self, index: usize, x: Batch<S>) {
        let held = S::load_batch(self.start.at(index));
        let joined = each_vector!(k => F::join::<S>([S::to_bits(held[k]); 3], F::of::<S>(x[k])));
        S::store_batch(self.start.at(index), each_vector!(k => S::from_bits(joined[k][0])));
    }
}

impl Columns {
    pub fn new(groups: Groups) -> Self {
        let rows_per_line = MAX_BATCH.div_ceil(groups.cols).min(groups.rows);
        let (width, lines) = (rows_per_line * groups.cols, groups.rows / rows_per_line);
        let band_lines = (SMALLEST_TASK / width).max(LEAST_BAND).min(lines);
        Self { groups, width, lines, band_lines, bands: lines.div_ceil(band_lines) }
    }

    /// Runs of matrices that fit the caches if one does. Their codes start a byte.
    pub fn parts(self) -> impl Iterator<Item = Range<usize>> {
        let size = self.groups.rows * self.groups.cols;
        let multiple = if size.is_multiple_of(BYTE_CODES) { 1 } else { BYTE_CODES };
        pieces(0..self.groups.batch, (PART / size).max(1).next_multiple_of(multiple))
    }

    /// The size of the workspace that `fold` takes.
    pub fn partial_bytes<F: Fold>(self) -> u64 {
        let planes = (self.groups.batch * self.bands) as u64 * F::PARTS as u64;
        4 * (planes * self.width as u64 + MAX_LANES as u64)
    }

    fn partials<F: Fold>(self, workspace: Ptr<u8>, matrix: usize, band: usize) -> Partials {
        let line = (matrix * self.bands + band) * F::PARTS * self.width;
        Partials { start: workspace.cast().skip(line), plane: self.width }
    }

    /// Calls `finish(group, lanes, folded)` for each vector of columns of some matrices, on all threads.
    pub unsafe fn fold<S: Lanes, F: Fold>(
        self,
        context: &mut Context,
        (x, matrices): (Ptr<f32>, Range<usize>),
        workspace: Ptr<u8>,
        finish: impl Fn(usize, usize, Folded<S>) + Sync,
    ) -> Result {
        let (batch, cols) = (matrices.len(), self.groups.cols);
        let strips = self.width.div_ceil(STRIP);
        let strip_of = |item: usize, width: usize| {
            let start = item % strips * STRIP;
            start..width.min(start + STRIP)
        };

        let per_task = SMALLEST_TASK.div_ceil(self.band_lines * self.width.min(STRIP));
        let tasks = (batch * self.bands * strips, per_task);
        in_parallel::<S, ()>(context, tasks, Order::Forward, |items, _, _| {
            for item in items {
                let (matrix, band) =
                    (matrices.start + item / strips / self.bands, item / strips % self.bands);
                let partials = self.partials::<F>(workspace, matrix, band);
                let x = x.at(matrix * self.groups.rows * cols);
                let strip = strip_of(item, self.width);
                vectorized!(S, self.fold_band::<S, F>(x, band, strip, partials));
            }
        })?;

        let per_task = SMALLEST_TASK.div_ceil(self.bands * self.width.min(STRIP));
        in_parallel::<S, ()>(
            context,
            (batch * strips, per_task),
            Order::Forward,
            #[inline(always)]
            |items, _, _| {
                for item in items {
                    let (matrix, strip) = (matrices.start + item / strips, strip_of(item, cols));
                    for vector in pieces(strip, S::LANES) {
                        let folded = self.join_bands::<S, F>(workspace, matrix, vector.start);
                        finish(matrix * cols + vector.start, vector.len(), folded);
                    }
                }
            },
        )
    }

    #[inline(always)]
    unsafe fn fold_band<S: Lanes, F: Fold>(
        self,
        matrix: *const f32,
        band: usize,
        strip: Range<usize>,
        partials: Partials,
    ) {
        let (width, first) = (self.width, band * self.band_lines);
        let end = self.lines.min(first + self.band_lines);
        // The rows that do not fill a last line belong to the last band.
        let rest = if end == self.lines { self.groups.rows * self.groups.cols % width } else { 0 };
        // WebAssembly cannot prefetch, and a processor foresees one stream better than four.
        let singly = cfg!(target_arch = "wasm32") && F::PARTS == 1;
        let whole = pieces(first..end, if singly { 1 } else { ROWS_AT_ONCE })
            .map(|lines| (lines, strip.len()));
        // Short lines are fetched some turns ahead. Long ones go on in the lines of the next turn.
        let (turns_ahead, along) =
            (LINE_PREFETCH_DISTANCE / strip.len(), LINE_PREFETCH_DISTANCE % strip.len());
        let (turn, fetcher) = (ROWS_AT_ONCE * width, Fetcher::chosen());
        for (lines, length) in whole.chain([(end..end + 1, rest)]) {
            let x = matrix.wrapping_add(lines.start * width + strip.start);
            let batched =
                if singly && lines.start > first { length / S::BATCH * S::BATCH } else { 0 };
            for i in batches::<S>(batched) {
                partials.join_batch::<S, F>(strip.start + i, S::load_batch(x.add(i)));
            }
            for_vectors::<S>(
                length - batched,
                #[inline(always)]
                |i, lanes| {
                    let i = batched + i;
                    let wrap = if i + along < strip.len() { 0 } else { turn - strip.len() };
                    let later = x.wrapping_add(turns_ahead * turn + i + along + wrap);
                    fetcher.fetch(later.cast(), ROWS_AT_ONCE, 4 * width);
                    let mut folded = fold_lines::<S, F>(x.add(i), lines.len(), width, lanes);
                    if lines.start > first {
                        folded = F::join::<S>(partials.load::<S, F>(strip.start + i), folded);
                    }
                    partials.store::<S, F>(strip.start + i, folded, lanes);
                },
            );
        }
    }

    #[inline(always)]
    unsafe fn join_bands<S: Lanes, F: Fold>(
        self,
        workspace: Ptr<u8>,
        matrix: usize,
        col: usize,
    ) -> Folded<S> {
        let mut folded = self.partials::<F>(workspace, matrix, 0).load::<S, F>(col);
        for band in 0..self.bands {
            let partials = self.partials::<F>(workspace, matrix, band);
            for row in usize::from(band == 0)..self.width / self.groups.cols {
                folded = F::join::<S>(folded, partials.load::<S, F>(row * self.groups.cols + col));
            }
        }
        folded
    }
}

#[inline(always)]
unsafe fn fold_lines<S: Lanes, F: Fold>(
    x: *const f32,
    lines: usize,
    width: usize,
    lanes: usize,
) -> Folded<S> {
    if lines == ROWS_AT_ONCE {
        return fold_four::<S, F>(x, width, lanes);
    }
    let mut folded = F::of::<S>(S::load_first(x, lanes));
    for line in 1..lines {
        folded = F::join::<S>(folded, F::of::<S>(S::load_first(x.add(line * width), lanes)));
    }
    folded
}
