//! Kernels in which each element of the outputs depends on the same element of the inputs alone.
use super::packing::bytes_of;
use super::{Batch, Lanes, MAX_BATCH, Order, PREFETCH_DISTANCE, batches, in_parallel, task_length};
use crate::{Context, Ptr, Result};
use std::ops::Range;
use std::ptr::copy_nonoverlapping;

/// An array that a kernel passes over.
#[derive(Clone, Copy)]
pub struct Plane {
    start: Ptr<u8>,
    /// The bits of an element.
    width: usize,
}

impl Plane {
    pub fn of<T>(start: Ptr<T>) -> Self {
        Self::packed(start.cast(), 8 * size_of::<T>())
    }

    pub fn packed(start: Ptr<u8>, width: usize) -> Self {
        Self { start, width }
    }

    pub fn none() -> Self {
        Self::packed(Ptr::new(std::ptr::null_mut()), 0)
    }

    /// The address of an element that starts a byte.
    #[inline(always)]
    pub fn at(self, index: usize) -> *mut u8 {
        self.start.at(bytes_of(index, self.width))
    }

    pub unsafe fn copy_out(self, range: &Range<usize>, to: *mut u8) {
        if self.width > 0 {
            copy_nonoverlapping(self.at(range.start), to, bytes_of(range.len(), self.width));
        }
    }

    pub unsafe fn copy_in(self, range: &Range<usize>, from: *const u8) {
        if self.width > 0 {
            copy_nonoverlapping(from, self.at(range.start), bytes_of(range.len(), self.width));
        }
    }
}

/// An element that is read as an f32: itself, or a bf16 as its `u16`.
pub trait Float: Copy + Default {
    unsafe fn load<S: Lanes>(from: *const Self) -> S::F;
    unsafe fn load_batch<S: Lanes>(from: *const Self) -> Batch<S>;
}

impl Float for f32 {
    #[inline(always)]
    unsafe fn load<S: Lanes>(from: *const f32) -> S::F {
        S::load(from)
    }

    #[inline(always)]
    unsafe fn load_batch<S: Lanes>(from: *const f32) -> Batch<S> {
        S::load_batch(from)
    }
}

impl Float for u16 {
    #[inline(always)]
    unsafe fn load<S: Lanes>(from: *const u16) -> S::F {
        S::from_bits(S::shl(S::load_u16(from), 16))
    }

    #[inline(always)]
    unsafe fn load_batch<S: Lanes>(from: *const u16) -> Batch<S> {
        S::load_bf16_batch(from)
    }
}

/// How results are stored. One too large for the cache goes past it, which saves reading it.
#[derive(Clone, Copy)]
pub struct Output {
    bypass: bool,
}

impl Output {
    const LARGEST_CACHED: usize = 1 << 22;

    pub const CACHED: Self = Self { bypass: false };

    pub fn of_length(length: usize) -> Self {
        Self { bypass: length > Self::LARGEST_CACHED }
    }

    /// For narrow results. They are pushed out by their f32 source, which passes the caches too.
    pub fn of_narrowed(length: usize) -> Self {
        Self { bypass: length > 2 * Self::LARGEST_CACHED }
    }

    /// Only aligned vectors can go past the cache.
    #[inline(always)]
    pub fn at<S: Lanes>(self, address: *const u8) -> Self {
        Self { bypass: self.bypass && address.addr().is_multiple_of(4 * S::LANES) }
    }

    /// Stores a vector, and prefetches the one that is `distance` bytes later.
    #[inline(always)]
    pub unsafe fn store<S: Lanes>(self, to: *mut u8, vector: S::I, distance: usize) {
        if self.bypass {
            S::store_bypassing(to.cast(), S::from_bits(vector));
        } else {
            S::prefetch(to.wrapping_add(distance));
            S::store_i(to.cast(), vector);
        }
    }

    /// A whole or a partial vector of floats, as `lanes` says.
    #[inline(always)]
    pub unsafe fn store_first<S: Lanes>(self, to: *mut f32, values: S::F, lanes: usize) {
        if lanes < S::LANES {
            S::store_partial(to, values, lanes);
        } else {
            self.store::<S>(to.cast(), S::to_bits(values), 4 * PREFETCH_DISTANCE);
        }
    }

    #[inline(always)]
    pub unsafe fn store_batch<S: Lanes>(self, to: *mut f32, values: Batch<S>) {
        each_vector!(k => self.store_first::<S>(to.add(k * S::LANES), values[k], S::LANES));
    }

    /// Stores `batch(index)` for the batches that hold `count` elements, from an aligned address.
    #[inline(always)]
    pub unsafe fn fill<S: Lanes>(
        self,
        to: *mut f32,
        count: usize,
        batch: impl Fn(usize) -> Batch<S>,
    ) {
        for i in batches::<S>(count) {
            let values = batch(i);
            if self.bypass {
                each_vector!(k => S::store_bypassing(to.add(i + k * S::LANES), values[k]));
            } else {
                S::store_batch(to.add(i), values);
            }
        }
    }

    /// Makes a task's stores visible to other threads.
    pub fn finish<S: Lanes>(self) {
        if self.bypass {
            S::finish_bypass();
        }
    }
}

/// Calls `work(inputs, outputs, count)` with the addresses of whole batches, on all threads.
pub unsafe fn for_elements<S: Lanes, const INPUTS: usize, const OUTPUTS: usize>(
    context: &mut Context,
    length: usize,
    inputs: [Plane; INPUTS],
    outputs: [Plane; OUTPUTS],
    work: impl Fn([*mut u8; INPUTS], [*mut u8; OUTPUTS], usize) + Sync,
) -> Result {
    type Padded<const N: usize> = [[f32; MAX_BATCH]; N];
    let tasks = (length, task_length(context, length));
    let task = |range: Range<usize>, padded: &mut (Padded<INPUTS>, Padded<OUTPUTS>), _| {
        let rest = range.end - range.len() % S::BATCH..range.end;
        let first = |plane: Plane| plane.at(range.start);
        work(inputs.map(first), outputs.map(first), rest.start - range.start);
        if !rest.is_empty() {
            let from = padded.0.each_mut().map(|batch| batch.as_mut_ptr().cast());
            let to = padded.1.each_mut().map(|batch| batch.as_mut_ptr().cast());
            inputs.iter().zip(from).for_each(|(plane, batch)| plane.copy_out(&rest, batch));
            work(from, to, S::BATCH);
            outputs.iter().zip(to).for_each(|(plane, batch)| plane.copy_in(&rest, batch));
        }
    };
    in_parallel::<S, _>(context, tasks, Order::Forward, task)
}
