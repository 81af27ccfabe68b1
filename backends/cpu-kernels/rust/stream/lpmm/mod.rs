//! Tensors that exist only as codes, with a scale for each group. A group is decoded into scratch
//! memory in whole batches, and measured on the way, so that it can be encoded at once.
use super::codes::Key;
use super::packing::bytes_of;
use super::{Batch, Lanes, MAX_BATCH, Order, batches, in_parallel, pieces, task_length};
use crate::{Context, Ptr, Result};
use std::ops::Range;

mod dense;
pub mod linear;
pub mod moment;

pub const GROUP: usize = 2048;

/// Scratch memory for a group, with room for accesses that run past its end.
#[repr(C, align(64))]
pub struct GroupOf<T>([T; GROUP + MAX_BATCH]);

impl<T> GroupOf<T> {
    #[inline(always)]
    pub fn start(&mut self) -> *mut T {
        self.0.as_mut_ptr()
    }
}

/// For a group's codes on their way in or out, where whole vectors would reach past them.
pub type CodeRoom = GroupOf<u16>;

arguments! {
    pub struct Rounding {
        pub stochastic: bool,
        pub key: [u32; 2],
    }
}

impl Rounding {
    fn key(self) -> Option<Key> {
        self.stochastic.then_some(Key(self.key[0], self.key[1]))
    }
}

/// Runs `work` on the elements of each group, on all threads.
pub unsafe fn for_groups<S: Lanes, Scratch>(
    context: &mut Context,
    length: usize,
    work: impl Fn(&Range<usize>, &mut Scratch) + Sync,
) -> Result {
    let tasks = (length, task_length(context, length).next_multiple_of(GROUP));
    in_parallel::<S, Scratch>(context, tasks, Order::Forward, |range, scratch, _| {
        pieces(range, GROUP).for_each(|group| work(&group, scratch))
    })
}

/// The values of a group, with zeros to the end of their last batch.
#[derive(Clone, Copy)]
pub struct Measured {
    pub values: *mut f32,
    scale: f32,
    /// 0 if the scale is.
    inverse: f32,
}

impl Measured {
    /// It clears the rest of a ragged last batch, and writes nothing else.
    pub unsafe fn new<S: Lanes>(values: *mut f32, count: usize) -> Self {
        vectorized!(S, {
            if !count.is_multiple_of(S::BATCH) {
                S::store_batch(values.add(count), [S::zero(); 4]);
            }
            let mut peak = S::splat_i(0);
            for i in batches::<S>(count) {
                peak = raised::<S>(peak, S::load_batch(values.add(i)));
            }
            Self::with_peak::<S>(values, peak)
        })
    }

    /// Writes `fresh(index)` for each batch of `count` values.
    #[inline(always)]
    pub unsafe fn fill<S: Lanes>(
        values: *mut f32,
        count: usize,
        fresh: impl Fn(usize) -> Batch<S>,
    ) -> Self {
        let mut peak = S::splat_i(0);
        for i in batches::<S>(count) {
            let batch = fresh(i);
            S::store_batch(values.add(i), batch);
            peak = raised::<S>(peak, batch);
        }
        match count % S::BATCH {
            0 => Self::with_peak::<S>(values, peak),
            _ => Self::new::<S>(values, count),
        }
    }

    #[inline(always)]
    fn with_peak<S: Lanes>(values: *mut f32, peak: S::I) -> Self {
        let scale = f32::from_bits(S::reduce_max_i(peak) as u32);
        if scale < f32::MIN_POSITIVE {
            return Self { values, scale: 0.0, inverse: 0.0 };
        }
        // A subnormal inverse is coarse enough to take a value past the last code.
        let inverse = 1.0 / scale;
        let inverse = if scale * inverse > 1.0 { inverse.next_down() } else { inverse };
        Self { values, scale, inverse }
    }
}

#[inline(always)]
fn raised<S: Lanes>(peak: S::I, batch: Batch<S>) -> S::I {
    let [a, b, c, d] = each_vector!(k => S::magnitude(batch[k]));
    S::max_i(peak, S::max_i(S::max_i(a, b), S::max_i(c, d)))
}

/// The `bytes` of a group in its tensor. Vectors can work on them there if they are a whole group's
/// codes of 8 bits; any others go through a [`CodeRoom`].
#[derive(Clone, Copy)]
struct Stored {
    start: *mut u8,
    bytes: usize,
    in_place: bool,
}

impl Stored {
    #[inline(always)]
    fn new(codes: Ptr<u8>, bits: usize, group: &Range<usize>) -> Self {
        let (start, bytes) = (codes.at(bytes_of(group.start, bits)), bytes_of(group.len(), bits));
        Self { start, bytes, in_place: bits == 8 && group.len() == GROUP }
    }

    #[inline(always)]
    fn place(self, room: &mut CodeRoom) -> *mut u8 {
        if self.in_place { self.start } else { room.start().cast() }
    }

    #[inline(always)]
    unsafe fn fetch(self, room: &mut CodeRoom) -> *const u8 {
        if !self.in_place {
            self.place(room).copy_from_nonoverlapping(self.start, self.bytes);
        }
        self.place(room)
    }

    /// Follows writing to `place`.
    #[inline(always)]
    unsafe fn commit(self, room: &mut CodeRoom) {
        if !self.in_place {
            self.start.copy_from_nonoverlapping(self.place(room), self.bytes);
        }
    }
}
