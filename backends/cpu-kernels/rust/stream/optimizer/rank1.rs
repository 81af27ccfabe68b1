//! A second moment whose scale is the least of the maxima along each axis. No code can be written
//! until all new maxima are known, so a first pass computes the moment only to find them.
//!
//! The tensor is seen as a matrix, with its leading axes as rows. Maxima are handled as integers.
use super::floats::Absent;
use super::safeguards::Safeguards;
use super::{Codec, Rule, Step, Tile, Units};
use crate::stream::codes::{CodeTable, Decoder, Encoder, Linear4, Shuffled, over_scale};
use crate::stream::elementwise::Plane;
use crate::stream::groups::{Groups, Numbers, PerElement, PerGroup};
use crate::stream::packing::pack;
use crate::stream::{Batch, Lanes, Order, TileOf, batches, for_vectors, task_length};
use crate::{Context, Ptr, Result};
use std::sync::atomic::{AtomicI32, Ordering};

/// A number for each row and for each column.
#[derive(Clone, Copy)]
struct Margins {
    rows: Ptr<i32>,
    cols: Ptr<i32>,
}

#[derive(Clone, Copy)]
struct Matrix {
    codes: Ptr<u8>,
    table: &'static CodeTable,
    rows: usize,
    cols: usize,
    old: Margins,
    new: Margins,
}

/// The margins of each element of a tile.
#[derive(Clone, Copy)]
pub struct Spread([PerElement; 2]);

impl Spread {
    #[inline(always)]
    unsafe fn scales<S: Lanes>(self, index: usize) -> Batch<S> {
        let (rows, cols) = (self.0[0].at::<S>(index), self.0[1].at::<S>(index));
        each_vector!(k => S::from_bits(S::min_i(S::to_bits(rows[k]), S::to_bits(cols[k]))))
    }
}

impl Matrix {
    unsafe fn spread<S: Lanes>(
        self,
        margins: Margins,
        tile: Tile,
        room: &mut [TileOf<f32>],
    ) -> Spread {
        let mut spread = |side: usize, run, numbers: Ptr<i32>| {
            let groups = Groups { batch: 1, rows: self.rows, cols: self.cols, run };
            groups.spread::<S>(PerGroup::all(numbers.cast().at(0)), &tile.range(), &mut room[side])
        };
        Spread([spread(0, self.cols, margins.rows), spread(1, 0, margins.cols)])
    }

    #[inline(always)]
    unsafe fn load<S: Lanes>(self, tile: Tile, old: Spread, index: usize) -> Batch<S> {
        let codes = tile.planes[0].add(index / 2);

        let (values, scales) =
            (Shuffled::<4>(self.table).decode::<S>(codes), old.scales::<S>(index));
        each_vector!(k => S::mul(values[k], scales[k]))
    }
}

/// The first pass. Each thread has its own column maxima, one after another.
#[derive(Clone, Copy)]
struct Survey(Matrix);

impl Codec for Survey {
    type Open = (Tile, Spread);

    fn planes(self) -> [Plane; 2] {
        [Plane::packed(self.0.codes, 4), Plane::none()]
    }

    unsafe fn open<S: Lanes>(self, tile: Tile) -> Self::Open {
        (tile, self.0.spread::<S>(self.0.old, tile, &mut (*tile.room).spread))
    }

    #[inline(always)]
    unsafe fn load<S: Lanes>(self, (tile, old): Self::Open, index: usize) -> Batch<S> {
        self.0.load::<S>(tile, old, index)
    }

    #[inline(always)]
    unsafe fn store<S: Lanes>(self, (tile, _): Self::Open, index: usize, fresh: Batch<S>) {
        let sizes = each_vector!(k => S::from_bits(S::magnitude(fresh[k])));
        S::store_batch(tile.values().add(index), sizes)
    }

    unsafe fn close<S: Lanes>(self, (tile, _): Self::Open) {
        let Matrix { cols, new, .. } = self.0;
        let (mut row, mut col, mut done) = (tile.start / cols, tile.start % cols, 0);
        vectorized!(S, {
            while done < tile.count {
                let length = (cols - col).min(tile.count - done);
                let values = tile.values().add(done).cast::<i32>();
                let maxima = new.cols.at(tile.thread * padded_row(cols) + col);
                let mut largest = S::splat_i(0);
                for_vectors::<S>(
                    length,
                    #[inline(always)]
                    |i, lanes| {
                        let mut sizes = S::load_i(values.add(i));
                        if lanes < S::LANES {
                            sizes = S::select_i(S::first_lanes(lanes), sizes, S::splat_i(0));
                        }
                        largest = S::max_i(largest, sizes);
                        S::store_i(maxima.add(i), S::max_i(S::load_i(maxima.add(i)), sizes));
                    },
                );
                let (slot, largest) = (new.rows.at(row), S::reduce_max_i(largest));
                if length == cols {
                    *slot = largest;
                } else {
                    AtomicI32::from_ptr(slot).fetch_max(largest, Ordering::Relaxed);
                }
                (row, col, done) = (row + 1, 0, done + length);
            }
        })
    }
}

/// Room for a last whole vector, in whole cache lines.
fn padded_row(cols: usize) -> usize {
    cols.next_multiple_of(16) + 16
}

/// The second pass.
#[derive(Clone, Copy)]
pub struct Rank1(Matrix);

impl Codec for Rank1 {
    type Open = (Tile, Spread, Spread);

    fn planes(self) -> [Plane; 2] {
        Survey(self.0).planes()
    }

    unsafe fn open<S: Lanes>(self, tile: Tile) -> Self::Open {
        let (old, new) = (*tile.room).spread.split_at_mut(2);
        (tile, self.0.spread::<S>(self.0.old, tile, old), self.0.spread::<S>(self.0.new, tile, new))
    }

    #[inline(always)]
    unsafe fn load<S: Lanes>(self, (tile, old, _): Self::Open, index: usize) -> Batch<S> {
        self.0.load::<S>(tile, old, index)
    }

    #[inline(always)]
    unsafe fn store<S: Lanes>(self, (tile, ..): Self::Open, index: usize, fresh: Batch<S>) {
        S::store_batch(tile.values().add(index), fresh)
    }

    unsafe fn close<S: Lanes>(self, (tile, _, new): Self::Open) {
        let (values, codes) = (tile.values(), (*tile.room).codes.start());
        vectorized!(S, {
            for i in batches::<S>(tile.count) {
                tile.fetch_upcoming::<S>(i);
                let (fresh, scales) = (S::load_batch(values.add(i)), new.scales::<S>(i));
                let scaled = each_vector!(k => over_scale::<S>(fresh[k], scales[k]));
                S::store_i(codes.add(i).cast(), Linear4.encode::<S>(scaled, i));
            }
        });
        pack::<S>(&mut (*tile.room).codes, tile.count, 4, tile.planes[0])
    }
}

/// `factor` times the least maximum at each index of some axes. A NaN turns negative, to be least.
fn expand(shape: &[usize], mut maxima: &[i32], factor: f32, least: &mut [i32]) {
    let key = |bits: i32| {
        let value = f32::from_bits(bits as u32) * factor;
        if value.is_nan() { -1 } else { value.to_bits() as i32 }
    };
    let mut count = 1;
    least[0] = i32::MAX;
    for &size in shape {
        for outer in (0..count).rev() {
            let so_far = least[outer];
            for (slot, &bits) in least[outer * size..][..size].iter_mut().zip(maxima) {
                *slot = so_far.min(key(bits));
            }
        }
        (count, maxima) = (count * size, &maxima[size..]);
    }
}

/// The stored maxima of some axes, from the maximum at each of their indices, which it spoils.
fn contract(shape: &[usize], largest: &mut [i32], factor: f32, maxima: &mut [i32]) {
    let (mut count, mut end) = (largest.len(), maxima.len());
    maxima.fill(0);
    for &size in shape.iter().rev() {
        (count, end) = (count / size, end - size);
        for outer in 0..count {
            let line = &largest[outer * size..][..size];
            raise(&mut maxima[end..], line);
            largest[outer] = line.iter().fold(0, |most, &bits| most.max(bits));
        }
    }
    for bits in maxima {
        let value = f32::from_bits(*bits as u32) * factor;
        *bits = if value < f32::MIN_POSITIVE { 0 } else { value.abs().to_bits() as i32 };
    }
}

fn raise(maxima: &mut [i32], others: &[i32]) {
    for (most, &other) in maxima.iter_mut().zip(others) {
        *most = other.max(*most);
    }
}

impl Rank1 {
    /// Makes the first pass, and replaces the stored maxima with the new ones.
    pub unsafe fn survey<S: Lanes>(
        context: &mut Context,
        (rule, gradient): (impl Rule, impl Codec),
        shape: &[usize],
        (codes, maxima): (Ptr<u8>, Ptr<i32>),
        (table, units): (&'static CodeTable, Units),
    ) -> Result<Self> {
        let size = |axes: &[usize]| axes.iter().product::<usize>();
        // The squarest matrix has the shortest margins.
        let splits = (1..shape.len()).map(|axis| shape.split_at(axis));
        let (outer, inner) = splits.min_by_key(|&(a, b)| size(a) + size(b)).expect("two axes");
        let (rows, cols) = (size(outer), size(inner));
        let threaded = rows * cols > task_length(context, rows * cols);
        let threads = if threaded { context.threads() } else { 1 };
        let (row_bytes, col_bytes) = (4 * rows as u64, 4 * padded_row(cols) as u64);
        let areas = [row_bytes, col_bytes, row_bytes, col_bytes * threads as u64];
        let [old_rows, old_cols, new_rows, new_cols] = context.workspace(areas)?.map(Ptr::cast);
        let old = Margins { rows: old_rows, cols: old_cols };
        let new = Margins { rows: new_rows, cols: new_cols };
        let stored = maxima.slice_mut(0, shape.iter().sum());
        let (by_row, by_col) = stored.split_at_mut(outer.iter().sum());
        let expand_into = |margins: Margins, by_row: &[i32], by_col: &[i32], factor| {
            expand(outer, by_row, factor, margins.rows.slice_mut(0, rows));
            expand(inner, by_col, factor, margins.cols.slice_mut(0, cols));
        };

        expand_into(old, by_row, by_col, units.on_load);
        new.rows.slice_mut(0, rows).fill(0);
        new.cols.slice_mut(0, threads * padded_row(cols)).fill(0);
        let matrix = Matrix { codes, table, rows, cols, old, new };
        let step = Step { rule, weights: Absent, gradient, m: Absent, v: Survey(matrix) };
        step.run::<S>(context, rows * cols, Order::Forward, Safeguards::OFF)?;

        for thread in 1..threads {
            raise(new.cols.slice_mut(0, cols), new.cols.slice(thread * padded_row(cols), cols));
        }
        contract(outer, new.rows.slice_mut(0, rows), units.on_store, by_row);
        contract(inner, new.cols.slice_mut(0, cols), units.on_store, by_col);
        expand_into(new, by_row, by_col, 1.0 / units.on_store);
        Ok(Self(matrix))
    }
}
