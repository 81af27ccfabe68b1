//! FlashOptim's moments: a byte for each element, and an f16 or f32 scale for each 32.
use super::blocks::Staged;
use super::safeguards::Rounds;
use super::{Codec, Tile, Units};
use crate::Ptr;
use crate::simd::MAX_LANES;
use crate::stream::codes::{Encoder, Uniform};
use crate::stream::elementwise::Plane;
use crate::stream::{Batch, Lanes, TILE, for_vectors};
use std::ptr::copy_nonoverlapping;

const BLOCK: usize = 32;
const SMALLEST_SCALE: f32 = 1e-12;
const LARGEST_F16: f32 = 65504.0;

/// With `SIGNED` it holds the softsign of a momentum, and otherwise the root of a variance.
#[derive(Clone, Copy)]
pub struct Companded<const SIGNED: bool> {
    pub codes: Ptr<u8>,
    pub scales: Ptr<u8>,
    pub f32_scales: bool,
    /// Gives every normal variance a code of at least 1.
    pub floor: bool,
    pub units: Units,
}

#[inline(always)]
unsafe fn load_scales<S: Lanes>(from: *const u16, count: usize) -> S::F {
    if count == S::LANES {
        return S::load_f16(from);
    }
    let mut padded = [0; MAX_LANES];
    copy_nonoverlapping(from, padded.as_mut_ptr(), count);
    S::load_f16(padded.as_ptr())
}

/// Finite scales saturate, and the others stay visible.
#[inline(always)]
unsafe fn store_scales<S: Lanes>(to: *mut u16, scale: S::F, count: usize) {
    let finite = S::lt(scale, S::splat(f32::INFINITY));
    let stored = S::select(finite, S::min(scale, S::splat(LARGEST_F16)), scale);
    if count == S::LANES {
        return S::store_f16(to, stored);
    }
    let mut padded = [0; MAX_LANES];
    S::store_f16(padded.as_mut_ptr(), stored);
    copy_nonoverlapping(padded.as_ptr(), to, count);
}

impl<const SIGNED: bool> Codec for Companded<SIGNED> {
    type Open = Staged<BLOCK, SIGNED>;
    const ROUNDS: Rounds = Rounds::InBlocks;

    fn planes(self) -> [Plane; 2] {
        [Plane::of(self.codes), Plane::none()]
    }

    #[inline(always)]
    unsafe fn open<S: Lanes>(self, tile: Tile) -> Self::Open {
        vectorized!(S, {
            let staged = Self::Open::new::<S>(tile);
            let on_load = self.units.on_load;
            let unit = S::splat(if SIGNED { on_load } else { on_load.sqrt() / 255.0 });
            for_vectors::<S>(
                staged.blocks(),
                #[inline(always)]
                |block, count| {
                    let at = staged.first_block() + block;
                    let scale = match self.f32_scales {
                        true => S::load_first(self.scales.cast().at(at), count),
                        false => load_scales::<S>(self.scales.cast().at(at), count),
                    };
                    S::store(staged.scales().add(block), S::mul(scale, unit));
                },
            );
        });
        Staged(tile)
    }

    #[inline(always)]
    unsafe fn load<S: Lanes>(self, staged: Self::Open, index: usize) -> Batch<S> {
        let codes = staged.0.planes[0].add(index);
        S::prefetch(codes.wrapping_add(TILE));
        let scales = staged.scales_at::<S>(index);
        if SIGNED {
            let q = S::load_i8_batch(codes.cast());
            each_vector!(k => S::mul(S::quotient(q[k], S::sub(S::splat(254.0), S::from_bits(S::magnitude(q[k])))), scales[k]))
        } else {
            let q = S::load_u8_batch(codes);
            each_vector!(k => {
                let root = S::mul(q[k], scales[k]);
                S::mul(root, root)
            })
        }
    }

    /// The compiler shares this square root with a rule that takes the same one.
    #[inline(always)]
    unsafe fn store<S: Lanes>(self, staged: Self::Open, index: usize, fresh: Batch<S>) {
        staged.push::<S>(index, if SIGNED { fresh } else { each_vector!(k => S::sqrt(fresh[k])) })
    }

    unsafe fn close<S: Lanes>(self, staged: Self::Open) {
        let unit = if SIGNED { self.units.on_store } else { self.units.on_store.sqrt() };
        vectorized!(S, {
            staged.trim::<S>();
            // The momentum's code is `m / (|m| / 254 + s / 254)`, which takes one division.
            let per_step = S::splat(1.0 / 254.0);
            let least_root = S::splat(f32::MIN_POSITIVE.sqrt() / unit);
            let least = S::to_bits(S::splat(SMALLEST_SCALE / unit));
            for_vectors::<S>(
                staged.blocks(),
                #[inline(always)]
                |block, count| {
                    let s = S::from_bits(S::max_i(S::to_bits(staged.maxima::<S>(block)), least));
                    let (at, scale) = (staged.first_block() + block, S::mul(s, S::splat(unit)));
                    match self.f32_scales {
                        true => S::store_first(self.scales.cast().at(at), scale, count),
                        false => store_scales::<S>(self.scales.cast().at(at), scale, count),
                    }
                    let term =
                        if SIGNED { S::mul(s, per_step) } else { S::div(S::splat(255.0), s) };
                    S::store(staged.scales().add(block), term);
                },
            );
            staged.encode::<S>(
                staged.0.planes[0],
                #[inline(always)]
                |x, terms, index| {
                    if !SIGNED {
                        let codes = Uniform::U8.encode_product::<S>(x, terms, index);
                        if !self.floor {
                            return codes;
                        }
                        let normal = each_vector!(k => S::keep(S::le(least_root, x[k]), x[k]));
                        return S::max_u8(codes, S::positive_as_u8(normal));
                    }
                    let sizes = each_vector!(k => S::from_bits(S::magnitude(x[k])));
                    let steps =
                        each_vector!(k => S::div(x[k], S::mul_add(sizes[k], per_step, terms[k])));
                    Uniform::I8.encode::<S>(steps, index)
                },
            );
        })
    }
}
