//! Moments with a scale for each block. Fresh values wait in scratch memory until it is known.

use super::safeguards::Rounds;
use super::{Codec, Tile, Units};
use crate::Ptr;
use crate::stream::codes::{Decoder, Encoder, flush_subnormal};
use crate::stream::elementwise::Plane;
use crate::stream::packing::pack;
use crate::stream::{Batch, Lanes, TILE, batches, pieces};
use std::ops::Range;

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

    /// The number of its block for each vector of a batch.
    #[inline(always)]
    pub unsafe fn scales_at<S: Lanes>(self, index: usize) -> Batch<S> {
        let first = self.scales().add(index / BLOCK);
        each_vector!(k => S::splat(*first.add(k * S::LANES / BLOCK)))
    }

    #[inline(always)]
    unsafe fn peak<S: Lanes>(self, block: usize) -> *mut i32 {
        (&raw mut (*self.0.room).peaks).cast::<i32>().add(block * S::LANES)
    }

    /// Keeps a batch, and adds it to the maxima of its blocks.
    #[inline(always)]
    pub unsafe fn push<S: Lanes>(self, index: usize, values: Batch<S>) {
        S::store_batch(self.0.values().add(index), values);
        let sizes =
            each_vector!(k => if SIGNED { S::magnitude(values[k]) } else { S::to_bits(values[k]) });
        let (first, second) = (S::max_u32(sizes[0], sizes[1]), S::max_u32(sizes[2], sizes[3]));
        // A NaN may have its sign bit set, even among values that cannot be negative.
        let peak = self.peak::<S>(index / BLOCK);
        if BLOCK < S::BATCH {
            S::store_i(peak, S::magnitude(S::from_bits(first)));
            S::store_i(peak.add(S::LANES), S::magnitude(S::from_bits(second)));
        } else {
            let both = S::max_u32(first, second);
            let both = if SIGNED { both } else { S::magnitude(S::from_bits(both)) };
            S::store_i(peak, if BLOCK > S::BATCH { S::max_i(both, S::load_i(peak)) } else { both });
        }
    }

    /// Takes what lies past a ragged end out of the maxima.
    #[inline(always)]
    pub unsafe fn trim<S: Lanes>(self) {
        let (values, count) = (self.0.values(), self.0.count);
        if count % S::BATCH != 0 {
            S::store_batch(values.add(count), [S::zero(); 4]);
            Self::new::<S>(self.0);
            for i in batches::<S>(count) {
                self.push::<S>(i, S::load_batch(values.add(i)));
            }
        }
    }

    /// Stores `codes(values, numbers of their blocks, index in the tensor)` for each batch.
    #[inline(always)]
    pub unsafe fn encode<S: Lanes>(
        self,
        to: *mut u8,
        codes: impl Fn(Batch<S>, Batch<S>, usize) -> S::I,
    ) {
        for i in batches::<S>(self.0.count) {
            let values = S::load_batch(self.0.values().add(i));
            S::store_i(to.add(i).cast(), codes(values, self.scales_at::<S>(i), self.0.start + i));
        }
    }

    /// Magnifies the blocks whose maximum is so small that a factor over it could overflow, and gives the new maxima.
    #[inline(always)]
    unsafe fn lift<S: Lanes>(self, blocks: Range<usize>, maxima: S::F) -> S::F {
        let tiny = S::lt(S::zero(), S::keep(S::lt(maxima, S::splat(1e-30)), maxima));
        if !S::any(tiny) {
            return maxima;
        }
        let factors = S::select(tiny, S::splat((1u64 << 50) as f32), S::splat(1.0));
        S::store(self.scales().add(blocks.start), factors);
        for i in (blocks.start * BLOCK..self.0.count.min(blocks.end * BLOCK)).step_by(S::LANES) {
            let value = self.0.values().add(i);
            S::store(value, S::mul(S::load(value), S::splat(*self.scales().add(i / BLOCK))));
        }
        S::mul(maxima, factors)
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
    pub units: Units,
    /// For unsigned bytes: a positive value under a positive scale gets a code of at least 1.
    pub floor: bool,
    pub encoder: E,
    pub decoder: D,
}

impl<E: Encoder, D: Decoder, const BLOCK: usize, const SIGNED: bool> Codec
    for TableBlocks<E, D, BLOCK, SIGNED>
{
    type Open = Staged<BLOCK, SIGNED>;
    const ROUNDS: Rounds = Rounds::InBlocks;

    fn planes(self) -> [Plane; 2] {
        [Plane::packed(self.codes, D::WIDTH), Plane::none()]
    }

    #[inline(always)]
    unsafe fn open<S: Lanes>(self, tile: Tile) -> Self::Open {
        let staged = Self::Open::new::<S>(tile);
        for blocks in pieces(0..staged.blocks(), S::LANES) {
            let scales =
                S::load_first(self.scales.at(staged.first_block() + blocks.start), blocks.len());
            S::store(
                staged.scales().add(blocks.start),
                S::mul(scales, S::splat(self.units.on_load)),
            );
        }
        staged
    }

    #[inline(always)]
    unsafe fn load<S: Lanes>(self, staged: Self::Open, index: usize) -> Batch<S> {
        let codes = staged.0.planes[0].add(index / 8 * D::WIDTH);
        S::prefetch(codes.wrapping_add(TILE));
        let scales = staged.scales_at::<S>(index);
        let values = self.decoder.decode::<S>(codes);
        each_vector!(k => S::mul(values[k], scales[k]))
    }

    #[inline(always)]
    unsafe fn store<S: Lanes>(self, staged: Self::Open, index: usize, fresh: Batch<S>) {
        staged.push::<S>(index, fresh)
    }

    unsafe fn close<S: Lanes>(self, staged: Self::Open) {
        let Tile { count, planes: [stored, _], room, .. } = staged.0;
        vectorized!(S, {
            staged.trim::<S>();
            for blocks in pieces(0..staged.blocks(), S::LANES) {
                let maxima = staged.maxima::<S>(blocks.start);
                let scale = flush_subnormal::<S>(S::mul(maxima, S::splat(self.units.on_store)));
                S::store_first(
                    self.scales.at(staged.first_block() + blocks.start),
                    scale,
                    blocks.len(),
                );
                let factor =
                    S::div(S::splat(self.encoder.gain()), staged.lift::<S>(blocks.clone(), maxima));
                S::store(
                    staged.scales().add(blocks.start),
                    S::keep(S::lt(S::zero(), scale), factor),
                );
            }
            if !SIGNED && D::WIDTH == 8 && self.floor {
                return staged.encode::<S>(
                    stored,
                    #[inline(always)]
                    |values, factors, index| {
                        staged.0.fetch_upcoming::<S>(index - staged.0.start);
                        let scaled = each_vector!(k => S::mul(values[k], factors[k]));
                        let codes = self.encoder.encode::<S>(scaled, index);
                        S::max_u8(codes, S::positive_as_u8(scaled))
                    },
                );
            }
            staged.encode::<S>(
                if D::WIDTH == 8 { stored } else { (*room).codes.start() },
                #[inline(always)]
                |values, factors, index| {
                    staged.0.fetch_upcoming::<S>(index - staged.0.start);
                    self.encoder.encode_product::<S>(values, factors, index)
                },
            );
        });
        if D::WIDTH < 8 {
            pack::<S>(&mut (*room).codes, count, D::WIDTH, stored);
        }
    }
}
