//! What the kernels that move elements share. They work on bytes: codes of fewer bits that do not
//! move in whole bytes are first given a byte each.
use crate::stream::elementwise::Plane;
use crate::stream::packing::{pack, unpack};
use crate::stream::{Lanes, Order, TILE, TileOf, in_parallel, pieces, task_length};
use crate::{Context, Ptr, Result};
use std::ops::Range;
use std::ptr::copy_nonoverlapping;

pub mod convolution;
pub mod runs;
pub mod transpose;

arguments! {
    /// The tensors that elements move between.
    pub struct Ends {
        pub bits: usize,
        pub x: Ptr<u8>,
        pub x_length: usize,
        pub y: Ptr<u8>,
        pub y_length: usize,
        /// Whether some of `y` stays as it is.
        pub keeps: bool,
    }
}

impl Ends {
    /// The bytes of an element while it moves.
    pub fn unit(&self) -> usize {
        self.bits.div_ceil(8)
    }

    /// Calls `work(context, x, y)` with elements of [`Self::unit`] bytes.
    pub unsafe fn in_bytes<S: Lanes>(
        &self,
        context: &mut Context,
        work: impl FnOnce(&mut Context, Ptr<u8>, Ptr<u8>) -> Result,
    ) -> Result {
        if self.bits >= 8 {
            return work(context, self.x, self.y);
        }
        let [x, y] = context.workspace([self.x_length as u64, self.y_length as u64])?;
        self.widen::<S>(context, self.x, self.x_length, x)?;
        if self.keeps {
            self.widen::<S>(context, self.y, self.y_length, y)?;
        }
        work(context, x, y)?;
        let packed = Plane::packed(self.y, self.bits);
        let tasks = (self.y_length, task_length(context, self.y_length));
        in_parallel::<S, TileOf<u8>>(context, tasks, Order::Forward, |range, codes, _| {
            for tile in pieces(range, TILE) {
                copy_nonoverlapping(y.at(tile.start), codes.start(), tile.len());
                pack::<S>(codes, tile.len(), self.bits, packed.at(tile.start));
            }
        })
    }

    unsafe fn widen<S: Lanes>(
        &self,
        context: &mut Context,
        from: Ptr<u8>,
        length: usize,
        to: Ptr<u8>,
    ) -> Result {
        type Room = (TileOf<u8>, [TileOf<u8>; 2]);
        let packed = Plane::packed(from, self.bits);
        let tasks = (length, task_length(context, length));
        in_parallel::<S, Room>(context, tasks, Order::Forward, |range, (ragged, codes), _| {
            for tile in pieces(range, TILE) {
                let mut from = packed.at(tile.start);
                if tile.len() < TILE {
                    from = ragged.start();
                    packed.copy_out(&tile, from);
                }
                let codes = unpack::<S>(from, tile.len(), self.bits, false, codes);
                copy_nonoverlapping(codes, to.at(tile.start), tile.len());
            }
        })
    }
}

/// Runs `task` on pieces of `0..count`, on all threads. An item has about `size` elements.
pub unsafe fn for_items<S: Lanes, Scratch>(
    context: &mut Context,
    (count, size): (usize, usize),
    task: impl Fn(Range<usize>, &mut Scratch) + Sync,
) -> Result {
    let per_task = task_length(context, count.saturating_mul(size)).div_ceil(size);
    in_parallel::<S, Scratch>(
        context,
        (count, per_task),
        Order::Forward,
        #[inline(always)]
        |items, scratch, _| task(items, scratch),
    )
}

/// The coordinates of a flat index in a row-major shape.
#[inline(always)]
pub fn coordinates<const N: usize>(mut flat: usize, shape: [usize; N]) -> [usize; N] {
    let mut place = [0; N];
    for axis in (0..N).rev() {
        (flat, place[axis]) = (flat / shape[axis], flat % shape[axis]);
    }
    place
}

/// Steps coordinates to those of the next flat index.
#[inline(always)]
pub fn advance<const N: usize>(place: &mut [usize; N], shape: [usize; N]) {
    for axis in (0..N).rev() {
        place[axis] += 1;
        if place[axis] < shape[axis] {
            return;
        }
        place[axis] = 0;
    }
}
