//! Codecs that are chosen at run time. Each decodes and encodes a whole tile in loops of its own,
//! so it is compiled once, not once for each combination with a rule and the other codecs.
use super::floats::F32;
use super::safeguards::Rounds;
use super::{Codec, Tile};
use crate::Ptr;
use crate::stream::elementwise::Plane;
use crate::stream::{Batch, Lanes, batches};
use std::marker::PhantomData;

pub trait TileCodec: Sync {
    fn planes(&self) -> [Plane; 2];
    /// The address of the tile's values, which the step overwrites.
    unsafe fn decode(&self, tile: Tile) -> *mut f32;
    unsafe fn encode(&self, tile: Tile);
}

struct Unfused<S, C>(C, PhantomData<S>);

pub fn unfused<'a, S: Lanes>(codec: impl Codec + 'a) -> Box<dyn TileCodec + 'a> {
    Box::new(Unfused(codec, PhantomData::<S>))
}

impl<S: Lanes, C: Codec> TileCodec for Unfused<S, C> {
    fn planes(&self) -> [Plane; 2] {
        self.0.planes()
    }

    unsafe fn decode(&self, tile: Tile) -> *mut f32 {
        let codec = self.0;
        vectorized!(S, {
            let open = codec.open::<S>(tile);
            for i in batches::<S>(tile.count) {
                S::store_batch(tile.values().add(i), codec.load::<S>(open, i));
            }
        });
        tile.values()
    }

    unsafe fn encode(&self, tile: Tile) {
        let codec = self.0;
        vectorized!(S, {
            let open = codec.open::<S>(tile);
            for i in batches::<S>(tile.count) {
                codec.store::<S>(open, i, S::load_batch(tile.values().add(i)));
            }
            codec.close::<S>(open);
        })
    }
}

/// f32 values are updated where they are.
impl TileCodec for Ptr<f32> {
    fn planes(&self) -> [Plane; 2] {
        [Plane::of(*self), Plane::none()]
    }

    unsafe fn decode(&self, tile: Tile) -> *mut f32 {
        tile.planes[0].cast()
    }

    unsafe fn encode(&self, _: Tile) {}
}

pub fn in_place(values: Ptr<u8>) -> Box<dyn TileCodec> {
    Box::new(values.cast::<f32>())
}

/// `FLUSH` is as for [`F32`].
#[derive(Clone, Copy)]
pub struct Buffered<'a, const FLUSH: bool>(pub &'a dyn TileCodec);

impl<const FLUSH: bool> Codec for Buffered<'_, FLUSH> {
    type Open = (Tile, *mut f32);
    /// Or f32, which is never given safeguards.
    const ROUNDS: Rounds = Rounds::InBlocks;

    fn planes(self) -> [Plane; 2] {
        self.0.planes()
    }

    unsafe fn open<S: Lanes>(self, tile: Tile) -> Self::Open {
        (tile, self.0.decode(tile))
    }

    #[inline(always)]
    unsafe fn load<S: Lanes>(self, (_, values): Self::Open, index: usize) -> Batch<S> {
        F32::<FLUSH>(Ptr::new(values)).load::<S>(values, index)
    }

    #[inline(always)]
    unsafe fn store<S: Lanes>(self, (_, values): Self::Open, index: usize, fresh: Batch<S>) {
        F32::<FLUSH>(Ptr::new(values)).store::<S>(values, index, fresh)
    }

    unsafe fn close<S: Lanes>(self, (tile, _): Self::Open) {
        self.0.encode(tile)
    }
}
