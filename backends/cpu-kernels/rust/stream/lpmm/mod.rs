//! Tensors that exist only as codes, with a scale for each group. A group is copied to scratch
//! memory, worked on there in whole batches, and copied back.
use super::codes::Key;
use super::{Batch, Lanes, MAX_BATCH, Order, batches, in_parallel, pieces, task_length};
use crate::{Context, Result};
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

/// For codes on their way in or out.
pub struct CodeRoom {
    packed: GroupOf<u16>,
    unpacked: GroupOf<u16>,
}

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

/// The scale of `count` values, and its inverse, which is 0 if the scale is. It clears the rest of
/// a ragged last batch, and writes nothing else.
unsafe fn measure<S: Lanes>(values: *mut f32, count: usize) -> (f32, f32) {
    let bits = vectorized!(S, {
        if !count.is_multiple_of(S::BATCH) {
            S::store_batch(values.add(count), [S::zero(); 4]);
        }
        let mut largest = [S::splat_i(0); 4];
        for i in batches::<S>(count) {
            let batch: Batch<S> = S::load_batch(values.add(i));
            largest = each_vector!(k => S::max_i(largest[k], S::magnitude(batch[k])));
        }
        let [a, b, c, d] = largest;
        S::reduce_max_i(S::max_i(S::max_i(a, b), S::max_i(c, d)))
    });
    let scale = f32::from_bits(bits as u32);
    if scale < f32::MIN_POSITIVE {
        return (0.0, 0.0);
    }
    // A subnormal inverse is coarse enough to take a value past the last code.
    let inverse = 1.0 / scale;
    (scale, if scale * inverse > 1.0 { inverse.next_down() } else { inverse })
}
