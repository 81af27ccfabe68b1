//! Moments with a scale for each block. Fresh values wait in scratch memory until it is known.
use super::floats::READ_AHEAD;
use super::{Codec, Tile};
use crate::Ptr;
use crate::stream::codes::{Decoder, Encoder, encode_batches, flush_subnormal, over_scale};
use crate::stream::elementwise::Plane;
use crate::stream::packing::pack;
use crate::stream::{Batch, Lanes, pieces};

/// A tile in blocks of `BLOCK`. Without `SIGNED`, no value in it is negative.
#[derive(Clone, Copy)]
pub struct Staged<const BLOCK: usize, const SIGNED: bool>(pub Tile);

impl<const BLOCK: usize, const SIGNED: bool> Staged<BLOCK, SIGNED> {
    #[inline(always)]
    pub unsafe fn new<S: Lanes>(tile: Tile) -> Self {
        let staged = Self(tile);
        if BLOCK > S::BATCH {
            for block in 0..staged.blocks() {
                S::store_i(staged.peak::<S>(block), S::splat_i(0));
            }
        }
        staged
    }

    #[inline(always)]
    pub fn first_block(self) -> usize {
        self.0.start / BLOCK
    }

    #[inline(always)]
    pub fn blocks(self) -> usize {
        self.0.count.div_ceil(BLOCK)
    }

    /// Room for a number for each block.
    #[inline(always)]
    pub unsafe fn scales(self) -> *mut f32 {
        (&raw mut (*self.0.room).scales).cast()
    }

    /// The number of the block that holds the vector at `index`.
    #[inline(always)]
    pub unsafe fn scale_at<S: Lanes>(self, index: usize) -> S::F {
        S::splat(*self.scales().add(index / BLOCK))
    }

    #[inline(always)]
    pub unsafe fn value_at<S: Lanes>(self, index: usize) -> S::F {
        S::load((*self.0.room).values.start().add(index))
    }

    #[inline(always)]
    unsafe fn peak<S: Lanes>(self, block: usize) -> *mut i32 {
        (&raw mut (*self.0.room).peaks).cast::<i32>().add(block * S::LANES)
    }

    /// Keeps a batch, and adds it to the maxima of its blocks.
    #[inline(always)]
    pub unsafe fn push<S: Lanes>(self, index: usize, values: Batch<S>) {
        S::store_batch((*self.0.room).values.start().add(index), values);
        let mut sizes =
            each_vector!(k => if SIGNED { S::magnitude(values[k]) } else { S::to_bits(values[k]) });
        if index + S::BATCH > self.0.count {
            sizes = each_vector!(k => {
                let lanes = self.0.count.saturating_sub(index + k * S::LANES).min(S::LANES);
                S::select_i(S::first_lanes(lanes), sizes[k], S::splat_i(0))
            });
        }
        let (first, second) = (S::max_u32(sizes[0], sizes[1]), S::max_u32(sizes[2], sizes[3]));
        // A NaN may have its sign bit set, even among values that cannot be negative.
        let peak = self.peak::<S>(index / BLOCK);
        if BLOCK < S::BATCH {
            S::store_i(peak, S::magnitude(S::from_bits(first)));
            S::store_i(peak.add(S::LANES), S::magnitude(S::from_bits(second)));
        } else {
            let both = S::magnitude(S::from_bits(S::max_u32(first, second)));
            S::store_i(peak, if BLOCK > S::BATCH { S::max_i(both, S::load_i(peak)) } else { both });
        }
    }

    /// The largest magnitude in each of a vector of blocks.
    #[inline(always)]
    pub unsafe fn maxima<S: Lanes>(self, block: usize) -> S::F {
        S::from_bits(S::max_of_each(self.peak::<S>(block)))
    }
}

/// Codes of a table, with an f32 scale for each block.
#[derive(Clone, Copy)]
pub struct TableBlocks<E, D, const BLOCK: usize, const SIGNED: bool> {
    pub codes: Ptr<u8>,
    pub scales: Ptr<f32>,
    pub encoder: E,
    pub decoder: D,
}

impl<E: Encoder, D: Decoder, const BLOCK: usize, const SIGNED: bool> Codec
    for TableBlocks<E, D, BLOCK, SIGNED>
{
    type Open = Staged<BLOCK, SIGNED>;

    fn planes(self) -> [Plane; 2] {
        [Plane::packed(self.codes, D::WIDTH), Plane::none()]
    }

    #[inline(always)]
    unsafe fn open<S: Lanes>(self, tile: Tile) -> Self::Open {
        Staged::new::<S>(tile)
    }

    #[inline(always)]
    unsafe fn load<S: Lanes>(self, staged: Self::Open, index: usize) -> Batch<S> {
        let codes = staged.0.planes[0].add(index / 8 * D::WIDTH);
        S::prefetch(codes.wrapping_add(READ_AHEAD));
        let scale = S::splat(*self.scales.at(staged.first_block() + index / BLOCK));
        let values = self.decoder.decode::<S>(codes);
        each_vector!(k => S::mul(values[k], scale))
    }

    #[inline(always)]
    unsafe fn store<S: Lanes>(self, staged: Self::Open, index: usize, fresh: Batch<S>) {
        staged.push::<S>(index, fresh)
    }

    unsafe fn close<S: Lanes>(self, staged: Self::Open) {
        let Tile { count, planes: [stored, _], room, .. } = staged.0;
        vectorized!(S, {
            for blocks in pieces(0..staged.blocks(), S::LANES) {
                let scale = flush_subnormal::<S>(staged.maxima::<S>(blocks.start));
                let scales = self.scales.at(staged.first_block() + blocks.start);
                S::store_first(scales, scale, blocks.len());
                S::store(staged.scales().add(blocks.start), over_scale::<S>(S::splat(1.0), scale));
            }
            encode_batches::<S>(
                self.encoder,
                count,
                if D::WIDTH == 8 { stored } else { (*room).codes.start() },
                #[inline(always)]
                |i| S::mul(staged.value_at::<S>(i), staged.scale_at::<S>(i)),
            );
        });
        if D::WIDTH < 8 {
            pack::<S>(&mut (*room).codes, count, D::WIDTH, stored);
        }
    }
}
