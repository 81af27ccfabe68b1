//! Moments whose neighbours share a code. The blocks' scales are codes too, under a maximum that
//! spans several tiles, so they wait as floats until [`Polar::store_scales`].
use super::blocks::Staged;
use super::codebook::{Codebook, FIXED_ONE};
use super::safeguards::Rounds;
use super::{Codec, Tile};
use crate::Ptr;
use crate::simd::quad::LINE_BYTES;
use crate::stream::codes::{CodeTable, Dynamic8, Encoder, flush_subnormal, over_scale};
use crate::stream::elementwise::Plane;
use crate::stream::packing::pack;
use crate::stream::{Batch, Lanes, TILE, batches, pieces};

pub const BLOCK: usize = 64;
const PAIRS: usize = BLOCK / 2;
const BLOCKS_PER_MAXIMUM: usize = 256;

#[derive(Clone, Copy)]
pub struct Polar<'a, const SIGNED: bool> {
    pub codes: Ptr<u8>,
    pub scales: Ptr<u8>,
    pub maxima: Ptr<f32>,
    /// The length of each block's longest pair.
    pub fresh_scales: Ptr<f32>,
    pub scale_table: &'static CodeTable,
    pub codebook: &'a Codebook,
}

/// Writes out the codewords of `octets` times eight pairs.
#[inline(always)]
unsafe fn expand<const BITS: usize>(book: &Codebook, from: *const u8, octets: usize, to: *mut f32) {
    for octet in 0..octets {
        let mut bytes = [0; 4];
        from.add(octet * BITS).copy_to_nonoverlapping(bytes.as_mut_ptr(), BITS);
        let codes = u32::from_le_bytes(bytes);
        for part in 0..4 {
            let elements =
                book.two_pairs[(codes as usize >> (2 * BITS * part)) % (1 << (2 * BITS))];
            *to.cast::<[f32; 4]>().add(4 * octet + part) = elements;
        }
    }
}

/// From a byte for each code to three bits.
unsafe fn pack_three_bits(codes: *const u8, octets: usize, to: *mut u8) {
    for octet in 0..octets {
        let mut word = codes.cast::<u64>().add(octet).read_unaligned();
        word = (word | word >> 5) & 0x003f_003f_003f_003f;
        word = (word | word >> 10) & 0x0000_0fff_0000_0fff;
        word |= word >> 20;
        to.add(3 * octet).copy_from_nonoverlapping(word.to_le_bytes().as_ptr(), 3);
    }
}

impl<const SIGNED: bool> Polar<'_, SIGNED> {
    #[inline(always)]
    unsafe fn codes_of(self, tile: Tile) -> *mut u8 {
        self.codes.at(tile.start / BLOCK * 4 * self.codebook.bits)
    }

    /// Parts the tile into its pairs' x and y, and finds each block's scale. The pairs are divided
    /// by their block's largest element, so that no square underflows; the blocks' numbers become
    /// the factors that make the longest pair's length `FIXED_ONE`.
    #[inline(always)]
    unsafe fn measure<S: Lanes>(
        self,
        staged: Staged<BLOCK, SIGNED>,
        sides: [*mut f32; 2],
    ) -> Staged<PAIRS, false> {
        let (tile, blocks) = (staged.0, staged.blocks());
        let (divisors, one) = ((*tile.room).spread[2].start(), S::splat(1.0));
        staged.trim::<S>();
        tile.values().add(tile.count).write_bytes(0, blocks * BLOCK - tile.count);
        for block in (0..blocks).step_by(S::LANES) {
            let least = S::to_bits(S::splat(f32::MIN_POSITIVE));
            let divisor = S::from_bits(S::max_i(S::to_bits(staged.maxima::<S>(block)), least));
            S::store(divisors.add(block), divisor);
            S::store(staged.scales().add(block), S::div(one, divisor));
        }
        let pairs = Staged::<PAIRS, false>::new::<S>(Tile { count: blocks * PAIRS, ..tile });
        for i in batches::<S>(blocks * PAIRS) {
            let (factors, from) = (pairs.scales_at::<S>(i), tile.values().add(2 * i));
            let parted = each_vector!(k => {
                let from = from.add(2 * k * S::LANES).cast::<i32>();
                S::unzip(S::load_i(from), S::load_i(from.add(S::LANES)))
            });
            let x = each_vector!(k => S::mul(S::from_bits(parted[k][0]), factors[k]));
            let y = each_vector!(k => S::mul(S::from_bits(parted[k][1]), factors[k]));
            S::store_batch(sides[0].add(i), x);
            S::store_batch(sides[1].add(i), y);
            pairs.push::<S>(i, each_vector!(k => S::mul_add(x[k], x[k], S::mul(y[k], y[k]))));
        }
        for part in pieces(0..blocks, S::LANES) {
            let longest = S::sqrt(pairs.maxima::<S>(part.start));
            let scale = flush_subnormal::<S>(S::mul(longest, S::load(divisors.add(part.start))));
            let fresh = self.fresh_scales.at(staged.first_block() + part.start);
            S::store_first(fresh, scale, part.len());
            let factor = S::keep(S::lt(S::zero(), scale), S::div(S::splat(FIXED_ONE), longest));
            S::store(pairs.scales().add(part.start), factor);
        }
        pairs
    }

    unsafe fn search<S: Lanes, const BITS: usize>(
        self,
        pairs: Staged<PAIRS, false>,
        sides: [*mut f32; 2],
        codes: *mut u8,
    ) {
        vectorized!(S, {
            for i in batches::<S>(pairs.0.count) {
                pairs.0.fetch_upcoming::<S>(2 * i);
                pairs.0.fetch_upcoming::<S>(2 * i + S::BATCH);
                let factors = pairs.scales_at::<S>(i);
                let (x, y) = (S::load_batch(sides[0].add(i)), S::load_batch(sides[1].add(i)));
                let x = each_vector!(k => S::mul(x[k], factors[k]));
                let y = each_vector!(k => S::mul(y[k], factors[k]));
                let nearest = if SIGNED {
                    self.codebook.nearest_signed::<S, BITS>(x, y)
                } else {
                    self.codebook.nearest_unsigned::<S, BITS>(x, y)
                };
                // A NaN can give any codeword, but must not spill into its neighbour's bits.
                S::store_i(codes.add(i).cast(), S::and(nearest, S::splat_u8((1 << BITS) - 1)));
            }
        })
    }

    /// Ends a step over `blocks` blocks.
    pub unsafe fn store_scales<S: Lanes>(self, blocks: usize) {
        vectorized!(S, {
            for (index, group) in pieces(0..blocks, BLOCKS_PER_MAXIMUM).enumerate() {
                let (mut scales, mut codes) =
                    ([0.0; BLOCKS_PER_MAXIMUM], [0u8; BLOCKS_PER_MAXIMUM]);
                scales[..group.len()]
                    .copy_from_slice(self.fresh_scales.slice(group.start, group.len()));
                let maximum =
                    f32::from_bits(scales.iter().fold(0, |most, s| most.max(s.abs().to_bits())));
                *self.maxima.at(index) = maximum;
                for i in batches::<S>(group.len()) {
                    let scales = S::load_batch(scales.as_ptr().add(i));
                    let scaled = each_vector!(k => over_scale::<S>(scales[k], S::splat(maximum)));
                    let nearest = Dynamic8::<false>(self.scale_table).encode::<S>(scaled, 0);
                    let floor = S::positive_as_u8(scales);
                    S::store_i(codes.as_mut_ptr().add(i).cast(), S::max_u8(nearest, floor));
                }
                self.scales
                    .slice_mut(group.start, group.len())
                    .copy_from_slice(&codes[..group.len()]);
            }
        })
    }
}

impl<const SIGNED: bool> Codec for Polar<'_, SIGNED> {
    type Open = Staged<BLOCK, SIGNED>;
    const ROUNDS: Rounds = Rounds::AwayFromZero;

    /// The codes fill whole blocks, so a ragged end needs no copy.
    fn planes(self) -> [Plane; 2] {
        [Plane::none(); 2]
    }

    unsafe fn open<S: Lanes>(self, tile: Tile) -> Self::Open {
        vectorized!(S, {
            let staged = Self::Open::new::<S>(tile);
            let (first, octets) = (staged.first_block(), staged.blocks() * PAIRS / 8);
            let maximum = *self.maxima.at(first / BLOCKS_PER_MAXIMUM);
            for (block, &code) in self.scales.slice(first, staged.blocks()).iter().enumerate() {
                *staged.scales().add(block) = self.scale_table.values[usize::from(code)] * maximum;
            }
            let (codes, bits) = (self.codes_of(tile), self.codebook.bits);
            S::prefetch(self.scales.at(first + LINE_BYTES));
            for line in 0..TILE / 4 / LINE_BYTES {
                S::prefetch(codes.wrapping_add(octets * bits + line * LINE_BYTES));
            }
            match bits {
                _ if S::HOLDS_POINTS => {}
                4 => expand::<4>(self.codebook, codes, octets, tile.values()),
                _ => expand::<3>(self.codebook, codes, octets, tile.values()),
            }
        });
        Staged(tile)
    }

    #[inline(always)]
    unsafe fn load<S: Lanes>(self, staged: Self::Open, index: usize) -> Batch<S> {
        let values = if S::HOLDS_POINTS {
            let Codebook { bits, ref points, .. } = *self.codebook;
            let block = self.codes_of(staged.0).add(index / BLOCK * 4 * bits);
            each_vector!(k => {
                // The last word ends with the block, and so starts early if codes have three bits.
                let early = if k == 3 { 4 - bits } else { 0 };
                let word = block.add(k * bits - early).cast::<u32>().read_unaligned();
                S::eight_points(points, word >> (8 * early), bits)
            })
        } else {
            S::load_batch(staged.0.values().add(index))
        };
        let scales = staged.scales_at::<S>(index);
        each_vector!(k => S::mul(values[k], scales[k]))
    }

    #[inline(always)]
    unsafe fn store<S: Lanes>(self, staged: Self::Open, index: usize, fresh: Batch<S>) {
        staged.push::<S>(index, fresh)
    }

    unsafe fn close<S: Lanes>(self, staged: Self::Open) {
        let (tile, count) = (staged.0, staged.blocks() * PAIRS);
        let sides = [0, 1].map(|side| (*tile.room).spread[side].start());
        let codes = (*tile.room).codes.start();
        let pairs = vectorized!(S, self.measure::<S>(staged, sides));
        if self.codebook.bits == 4 {
            self.search::<S, 4>(pairs, sides, codes);
            pack::<S>(&mut (*tile.room).codes, count, 4, self.codes_of(tile))
        } else {
            self.search::<S, 3>(pairs, sides, codes);
            pack_three_bits(codes, count / 8, self.codes_of(tile))
        }
    }
}
