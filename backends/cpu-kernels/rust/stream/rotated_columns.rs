//! `hadamard-quantize` along columns, a block of rows of a strip of columns at a time.
use super::codes::{Dithered, Encoder, Key, Rounded, Uniform};
use super::elementwise::{Float, Plane};
use super::fold::{Fold, MaxAbs, fold_four};
use super::hadamard::{between_vectors, butterflies, scale_of};
use super::packing::{bytes_of, pack, width_of};
use super::{
    Lanes, MAX_BATCH, Order, SMALLEST_TASK, TileOf, batches, in_parallel_with, pieces, task_length,
};
use crate::ops::hadamard_quantize::HadamardQuantize;
use crate::{Context, Result, Worker};
use std::ops::Range;

/// The rows that go through the first three stages in registers.
const RADIX: usize = 8;
/// The widths of the strips that are kept whole, and of those that are rotated twice.
const NARROW: usize = MAX_BATCH;
const WIDE: usize = 2 * MAX_BATCH;
/// A taller strip would leave the second-level cache.
const MOST_KEPT_ROWS: usize = 4096;
const PREFETCH_ROWS: usize = 16;

/// The rotated values follow it.
#[repr(C)]
struct Scratch<T> {
    /// Rows at a ragged edge of the source, padded with zeros.
    edge: [[T; WIDE]; RADIX],
    codes: TileOf<u8>,
}

#[derive(Clone, Copy)]
struct Strip<'a, T> {
    call: &'a HadamardQuantize,
    matrix: usize,
    left: usize,
    width: usize,
    /// Of its rotated rows: whole batches.
    stride: usize,
    scratch: *mut Scratch<T>,
}

pub unsafe fn quantize_columns<S: Lanes, T: Float>(
    call: &HadamardQuantize,
    context: &mut Context,
) -> Result {
    let groups = call.quantizing.encoded.groups;
    if groups.rows <= MOST_KEPT_ROWS {
        return in_one_pass::<S, T>(call, context);
    }
    (0..groups.batch).try_for_each(|matrix| in_two_passes::<S, T>(call, matrix, context))
}

/// A task rotates and measures a whole strip, and encodes it from the cache.
unsafe fn in_one_pass<S: Lanes, T: Float>(
    call: &HadamardQuantize,
    context: &mut Context,
) -> Result {
    let groups = call.quantizing.encoded.groups;
    let (rows, width) = (groups.rows, NARROW);
    let strips = groups.cols.div_ceil(width);
    let tasks = (groups.batch * strips, SMALLEST_TASK.div_ceil(rows * width));
    let scratch_bytes = size_of::<Scratch<T>>() + 4 * rows * width;
    in_parallel_with::<S>(context, tasks, (Order::Forward, scratch_bytes), |task, worker| {
        for index in task {
            let strip = Strip::<T>::new::<S>(call, index / strips, (index % strips, width), worker);
            let (mut maxima, mut factors) = ([0; NARROW], [0.0; NARROW]);
            for block in pieces(0..rows, call.block) {
                let y = strip.rotated().add(block.start * strip.stride);
                strip.rotate::<S>(block, y);
                strip.measure::<S>(y, maxima.as_mut_ptr());
            }
            let columns = strip.left..strip.left + strip.width;
            store_scales::<S>(call, strip.matrix, columns, maxima.as_ptr(), factors.as_mut_ptr());
            strip.encode::<S>(0..rows, factors.as_ptr());
        }
    })
}

/// For a tall matrix, which is read twice, and in the order of its memory.
unsafe fn in_two_passes<S: Lanes, T: Float>(
    call: &HadamardQuantize,
    matrix: usize,
    context: &mut Context,
) -> Result {
    let (groups, block, threads) = (call.quantizing.encoded.groups, call.block, context.threads());
    let width = WIDE;
    let (strips, padded) = (groups.cols.div_ceil(width), groups.cols.next_multiple_of(S::BATCH));
    let [maxima, factors] =
        context.workspace([threads, 1].map(|n| 4 * n as u64 * padded as u64))?;
    let (maxima, factors) = (maxima.cast::<i32>(), factors.cast::<f32>());
    maxima.at(0).write_bytes(0, threads * padded);
    let count = groups.rows / block * strips;
    let tasks = (count, task_length(context, groups.rows * groups.cols).div_ceil(block * width));
    let scratch_bytes = size_of::<Scratch<T>>() + 4 * block * width;
    let rotated = |index: usize, worker| {
        let strip = Strip::<T>::new::<S>(call, matrix, (index % strips, width), worker);
        let rows = index / strips * block..(index / strips + 1) * block;
        strip.rotate::<S>(rows.clone(), strip.rotated());
        (strip, rows)
    };
    in_parallel_with::<S>(context, tasks, (Order::Forward, scratch_bytes), |task, worker| {
        for (strip, _) in task.map(|index| rotated(index, worker)) {
            strip.measure::<S>(strip.rotated(), maxima.at(worker.index * padded + strip.left));
        }
    })?;
    let (first, others) = maxima.slice_mut(0, threads * padded).split_at_mut(padded);
    for other in others.chunks(padded) {
        first.iter_mut().zip(other).for_each(|(most, &key)| *most = key.max(*most));
    }
    store_scales::<S>(call, matrix, 0..groups.cols, first.as_ptr(), factors.at(0));
    in_parallel_with::<S>(context, tasks, (Order::Backward, scratch_bytes), |task, worker| {
        for (strip, rows) in task.map(|index| rotated(index, worker)) {
            strip.encode::<S>(rows, factors.at(strip.left));
        }
    })
}

/// From the bits of each column's greatest magnitude. It writes whole batches of `factors`.
unsafe fn store_scales<S: Lanes>(
    HadamardQuantize { quantizing, .. }: &HadamardQuantize,
    matrix: usize,
    columns: Range<usize>,
    maxima: *const i32,
    factors: *mut f32,
) {
    let (first, count) = (matrix * quantizing.encoded.groups.cols + columns.start, columns.len());
    vectorized!(S, {
        for i in (0..count.next_multiple_of(S::BATCH)).step_by(S::LANES) {
            let (keys, owned) = ([S::load_i(maxima.add(i)); 2], count.saturating_sub(i));
            let [_, factor] = quantizing.store_scales::<S, MaxAbs>(first + i, owned, keys);
            S::store(factors.add(i), factor);
        }
    })
}

impl<'a, T: Float> Strip<'a, T> {
    /// Number `index` of a matrix's strips of `width`.
    fn new<S: Lanes>(
        call: &'a HadamardQuantize,
        matrix: usize,
        (index, width): (usize, usize),
        worker: Worker,
    ) -> Self {
        let left = index * width;
        let width = width.min(call.quantizing.encoded.groups.cols - left);
        let (stride, scratch) = (width.next_multiple_of(S::BATCH), worker.scratch.cast().at(0));
        Self { call, matrix, left, width, stride, scratch }
    }

    fn rotated(self) -> *mut f32 {
        self.scratch.wrapping_add(1).cast()
    }

    /// Transforms one block of rows into `y`.
    unsafe fn rotate<S: Lanes>(self, rows: Range<usize>, y: *mut f32) {
        let Self { call, width, stride, .. } = self;
        let (length, cols) = (call.length, call.quantizing.encoded.groups.cols);
        let top = call.quantizing.x.cast::<T>().at(self.matrix * length * cols + self.left);
        let (edge, scale) = (&mut (*self.scratch).edge, scale_of(call.block));
        vectorized!(S, {
            for row in rows.clone().step_by(RADIX) {
                let source = top.wrapping_add(row * cols);
                let (mut x, mut x_stride) = (source, cols);
                if width < stride || row + RADIX > length {
                    for (k, line) in edge.iter_mut().enumerate() {
                        line[..stride].fill(T::default());
                        if row + k < length {
                            line.as_mut_ptr().copy_from_nonoverlapping(x.add(k * cols), width);
                        }
                    }
                    (x, x_stride) = (edge.as_mut_ptr().cast(), WIDE);
                }
                let y = y.add((row - rows.start) * stride);
                for col in (0..stride).step_by(S::LANES) {
                    let mut values = [S::zero(); RADIX];
                    for (k, value) in values.iter_mut().enumerate() {
                        S::prefetch(source.wrapping_add((PREFETCH_ROWS + k) * cols + col).cast());
                        *value = S::mul(T::load::<S>(x.add(k * x_stride + col)), S::splat(scale));
                    }
                    for (k, &value) in between_vectors::<S, RADIX>(values, RADIX).iter().enumerate()
                    {
                        S::store(y.add(k * stride + col), value);
                    }
                }
            }
            butterflies::<S>(y, rows.len(), (RADIX, rows.len()), (stride, stride));
        })
    }

    /// Raises `maxima` to the bits of the greatest magnitudes in a rotated block.
    unsafe fn measure<S: Lanes>(self, y: *const f32, maxima: *mut i32) {
        let (stride, rows) = (self.stride, self.call.block);
        vectorized!(S, {
            for col in (0..stride).step_by(S::LANES) {
                let mut folded = [S::load_i(maxima.add(col)); 3];
                for row in (0..rows).step_by(4) {
                    let four = fold_four::<S, MaxAbs>(y.add(row * stride + col), stride, S::LANES);
                    folded = MaxAbs::join::<S>(folded, four);
                }
                S::store_i(maxima.add(col), folded[0]);
            }
        })
    }

    /// Writes the codes of `rows`, whose values are those in scratch memory.
    unsafe fn encode<S: Lanes>(self, rows: Range<usize>, factors: *const f32) {
        let quantizing = &self.call.quantizing;
        let uniform = Uniform::symmetric(quantizing.encoded.bits);
        if quantizing.stochastic {
            let key = Key(quantizing.key0, quantizing.key1);
            self.encode_by::<S>(Dithered(uniform, key), rows, factors);
        } else {
            self.encode_by::<S>(Rounded(uniform), rows, factors);
        }
    }

    unsafe fn encode_by<S: Lanes>(
        self,
        encoder: impl Encoder,
        rows: Range<usize>,
        factors: *const f32,
    ) {
        let Self { call, width, stride, .. } = self;
        let encoded = call.quantizing.encoded;
        let (cols, bits) = (encoded.groups.cols, width_of(encoded.bits));
        let mut index = (self.matrix * encoded.groups.rows + rows.start) * cols + self.left;
        let (mut y, mut place) = (self.rotated(), Plane::packed(encoded.codes, bits).at(index));
        let (row_bytes, direct) = (bytes_of(cols, bits), bits == 8 && width == stride);
        let staged = &mut (*self.scratch).codes;
        vectorized!(S, {
            for _ in rows {
                let to = if direct { place } else { staged.start() };
                for col in batches::<S>(stride) {
                    S::prefetch(place.wrapping_add(PREFETCH_ROWS * row_bytes + col));
                    let (values, factors) =
                        (S::load_batch(y.add(col)), S::load_batch(factors.add(col)));
                    let scaled = each_vector!(k => S::mul(values[k], factors[k]));
                    S::store_i(to.add(col).cast(), encoder.encode::<S>(scaled, index + col));
                }
                if !direct {
                    pack::<S>(staged, width, bits, place);
                }
                (y, place, index) = (y.add(stride), place.wrapping_add(row_bytes), index + cols);
            }
        })
    }
}
