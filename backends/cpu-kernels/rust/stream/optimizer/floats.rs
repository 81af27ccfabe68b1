//! Codecs without scales.
use super::{Codec, Tile};
use crate::Ptr;
use crate::stream::codes::flush_subnormal;
use crate::stream::elementwise::Plane;
use crate::stream::halves::{load_split, split_quickly};
use crate::stream::split_format::SplitFormat;
use crate::stream::{Batch, Lanes, PREFETCH_DISTANCE};

/// An operand that the rule does not use. All arithmetic on it is compiled away.
#[derive(Clone, Copy)]
pub struct Absent;

impl Codec for Absent {
    type Open = ();

    fn planes(self) -> [Plane; 2] {
        [Plane::none(); 2]
    }

    unsafe fn open<S: Lanes>(self, _: Tile) {}

    #[inline(always)]
    unsafe fn load<S: Lanes>(self, _: (), _: usize) -> Batch<S> {
        [S::zero(); 4]
    }

    #[inline(always)]
    unsafe fn store<S: Lanes>(self, _: (), _: usize, _: Batch<S>) {}
}

/// A moment that decays would stay subnormal for ever, which is slow, so `FLUSH` makes it zero.
#[derive(Clone, Copy)]
pub struct F32<const FLUSH: bool = false>(pub Ptr<f32>);

impl<const FLUSH: bool> Codec for F32<FLUSH> {
    type Open = *mut f32;

    fn planes(self) -> [Plane; 2] {
        [Plane::of(self.0), Plane::none()]
    }

    unsafe fn open<S: Lanes>(self, tile: Tile) -> *mut f32 {
        tile.planes[0].cast()
    }

    #[inline(always)]
    unsafe fn load<S: Lanes>(self, values: *mut f32, index: usize) -> Batch<S> {
        S::prefetch_batch(values.wrapping_add(index + PREFETCH_DISTANCE));
        S::load_batch(values.add(index))
    }

    #[inline(always)]
    unsafe fn store<S: Lanes>(self, values: *mut f32, index: usize, fresh: Batch<S>) {
        let stored = if FLUSH { each_vector!(k => flush_subnormal::<S>(fresh[k])) } else { fresh };
        S::store_batch(values.add(index), stored)
    }
}

/// A gradient in bf16, or else in f16. It is only read.
#[derive(Clone, Copy)]
pub struct Halves<const BRAIN: bool>(pub Ptr<u16>);

impl<const BRAIN: bool> Codec for Halves<BRAIN> {
    type Open = *mut u16;

    fn planes(self) -> [Plane; 2] {
        [Plane::of(self.0), Plane::none()]
    }

    unsafe fn open<S: Lanes>(self, tile: Tile) -> *mut u16 {
        tile.planes[0].cast()
    }

    #[inline(always)]
    unsafe fn load<S: Lanes>(self, halves: *mut u16, index: usize) -> Batch<S> {
        S::prefetch_batch(halves.wrapping_add(index + PREFETCH_DISTANCE));
        if BRAIN {
            S::load_bf16_batch(halves.add(index))
        } else {
            S::load_f16_batch(halves.add(index))
        }
    }

    #[inline(always)]
    unsafe fn store<S: Lanes>(self, _: *mut u16, _: usize, _: Batch<S>) {}
}

/// bf16 with an i8 correction.
#[derive(Clone, Copy)]
pub struct Split(pub Ptr<u16>, pub Ptr<i8>);

impl Codec for Split {
    type Open = Tile;

    fn planes(self) -> [Plane; 2] {
        [Plane::of(self.0), Plane::of(self.1)]
    }

    unsafe fn open<S: Lanes>(self, tile: Tile) -> Tile {
        tile
    }

    #[inline(always)]
    unsafe fn load<S: Lanes>(self, tile: Tile, index: usize) -> Batch<S> {
        let (high, correction) = (tile.planes[0].cast::<u16>(), tile.planes[1].cast::<i8>());
        S::prefetch_batch(high.wrapping_add(index + PREFETCH_DISTANCE));
        S::prefetch(correction.wrapping_add(index + PREFETCH_DISTANCE).cast());
        load_split::<S, false>(high.add(index), correction.add(index))
    }

    /// Splitting waits for a loop of its own, as the fused one has no registers to spare.
    #[inline(always)]
    unsafe fn store<S: Lanes>(self, tile: Tile, index: usize, fresh: Batch<S>) {
        S::store_batch(tile.values().add(index), fresh)
    }

    #[inline(always)]
    unsafe fn close<S: Lanes>(self, tile: Tile) {
        // What lies past a ragged end must not decide how the tile is split.
        S::store_batch(tile.values().add(tile.count), [S::zero(); 4]);
        split_quickly::<S>(tile.values(), tile.planes[0].cast(), tile.planes[1].cast(), tile.count)
    }
}

/// Split weights in any format.
#[derive(Clone, Copy)]
pub struct AnySplit(pub Ptr<u16>, pub Ptr<i8>, pub SplitFormat);

impl Codec for AnySplit {
    type Open = [*mut u8; 2];

    fn planes(self) -> [Plane; 2] {
        [Plane::of(self.0), self.2.correction_plane(self.1)]
    }

    unsafe fn open<S: Lanes>(self, tile: Tile) -> Self::Open {
        tile.planes
    }

    #[inline(always)]
    unsafe fn load<S: Lanes>(self, planes: Self::Open, index: usize) -> Batch<S> {
        self.2.load::<S>(planes, index)
    }

    #[inline(always)]
    unsafe fn store<S: Lanes>(self, planes: Self::Open, index: usize, fresh: Batch<S>) {
        self.2.store::<S>(planes, index, fresh)
    }
}
