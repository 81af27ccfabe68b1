//! Faster products for AVX2, with exactly the same sums.
//!
//! AVX2 multiplies bytes into 16-bit sums of pairs, and widening those costs as much as the products.
//! Here a run of four steps is added up in 16 bits first. That is exact if the true sum fits, which
//! the norms of its eight codes on either side prove (Cauchy-Schwarz). They do for most tiles of
//! block-scaled keys and of weights; the others are left to the plain products.
use super::KEY_TILE;
use super::arithmetic::GROUP;
use super::block::Block;
use super::pack::Panel;
use super::products::{Sums, Tile, add_to_sums, store_scores};
use super::scratch::Arena;
use super::wide::Shortcut;
use crate::ops::attention::Attention;
use crate::simd::dot::{Avx2Pairs, Dot};
use crate::simd::x86::*;
use crate::simd::{Avx2, Simd};

type Vector = __m256i;

const VECTORS: usize = 2;
const WIDTH: usize = VECTORS * Avx2::LANES;
/// Steps of bytes in a run. They stand for twice as many steps of pairs.
const RUN: usize = 4;
/// A run of keys is its steps, then the words that its sums start from.
const KEY_RUN: usize = RUN + 1;
/// Past this many in a tile, remainders cost more than bytes save.
const MOST_REMAINDERS: usize = 96;

/// The largest sum of squares over the codes that meet in one 16-bit sum. It saturates.
#[derive(Clone, Copy)]
struct Norm(u16);

impl Norm {
    const TOO_LARGE: Self = Self(u16::MAX);

    #[inline(always)]
    unsafe fn largest(norms: Vector) -> Self {
        let halves = _mm256_max_epu16(norms, _mm256_srli_epi32::<16>(norms));
        Self(Avx2::reduce_max_i(Avx2::and(halves, Avx2::splat_i(0xffff))) as u16)
    }

    fn fits_with(self, other: Self) -> bool {
        self.0.max(other.0) < u16::MAX
            && u32::from(self.0) * u32::from(other.0) <= (i16::MAX as u32).pow(2)
    }
}

/// Queries become unsigned by adding 128, so two key codes that sum past 128 could saturate. The
/// second is then taken out of the bytes, and multiplied apart as a word of pairs.
struct Remainder {
    key: usize,
    step: usize,
    word: i32,
}

pub struct ShortSums {
    /// Runs in a key; none unless they come out even.
    runs: usize,
    /// For each block, a row of bytes for each step.
    queries: *mut i32,
    query_norms: *mut Norm,
    keys: Panel,
    key_norm: Norm,
    remainders: *mut Remainder,
    remainder_count: usize,
    value_norm: Norm,
    /// A row for each key or channel.
    sums: *mut i32,
}

impl Shortcut for ShortSums {
    fn lay_out(call: &Attention, blocks: usize, arena: &mut Arena) -> Self {
        let runs = if call.dim.is_multiple_of(4 * RUN) { call.dim / (4 * RUN) } else { 0 };
        Self {
            runs,
            queries: arena.take(blocks * runs * RUN * WIDTH),
            query_norms: arena.take(blocks),
            keys: Panel::by_group(arena.take(KEY_TILE * runs * KEY_RUN), runs * KEY_RUN),
            key_norm: Norm::TOO_LARGE,
            remainders: arena.take(MOST_REMAINDERS + RUN * GROUP),
            remainder_count: 0,
            value_norm: Norm::TOO_LARGE,
            sums: arena.take(KEY_TILE.max(call.value_dim.next_multiple_of(GROUP)) * WIDTH),
        }
    }

    unsafe fn start_block(&mut self, index: usize, block: &Block) {
        *self.query_norms.add(index) = if self.runs > 0 && block.vectors == VECTORS {
            Avx2::vectorize(
                #[inline(always)]
                || self.pack_queries(index, block),
            )
        } else {
            Norm::TOO_LARGE
        };
    }

    unsafe fn start_tile(&mut self, tile: &Tile, groups: usize, coded_channels: usize) {
        Avx2::vectorize(
            #[inline(always)]
            || {
                self.key_norm = self.pack_keys(tile, groups);
                self.value_norm = match coded_channels {
                    0 => Norm::TOO_LARGE,
                    _ => value_norm(tile, groups / RUN, coded_channels),
                };
            },
        )
    }

    unsafe fn score(&self, index: usize, block: &Block, tile: &Tile, groups: usize) -> bool {
        let fits = self.key_norm.fits_with(*self.query_norms.add(index));
        if fits {
            Avx2::vectorize(
                #[inline(always)]
                || self.write_scores(index, block, tile, groups),
            );
        }
        fits
    }

    unsafe fn accumulate(&self, block: &Block, tile: &Tile, groups: usize) -> bool {
        if block.vectors != VECTORS || !groups.is_multiple_of(RUN) || self.value_norm.0 == u16::MAX
        {
            return false;
        }
        Avx2::vectorize(
            #[inline(always)]
            || {
                let (weights, runs) = (tile.scores.cast(), groups / RUN);
                if !self.value_norm.fits_with(weight_norm(weights, runs)) {
                    return false;
                }
                let groups = block.channels / GROUP;
                multiply::<false>(weights, tile.values, [runs, groups], self.sums);
                for group in 0..groups {
                    add_to_sums::<Avx2, Avx2Pairs, VECTORS>(block, group, self.sums_of(group));
                }
                true
            },
        )
    }
}

impl ShortSums {
    #[inline(always)]
    unsafe fn pack_queries(&self, index: usize, block: &Block) -> Norm {
        let mut largest = Avx2::splat_i(0);
        for run in 0..self.runs {
            let pairs = block.queries.add(run * 2 * RUN * WIDTH);
            let bytes = self.queries.add((index * self.runs + run) * RUN * WIDTH);
            for lane in (0..WIDTH).step_by(Avx2::LANES) {
                let mut norms = Avx2::splat_i(0);
                for at in (lane..RUN * WIDTH).step_by(WIDTH) {
                    let low = Avx2::load_i(pairs.add(at));
                    let high = Avx2::load_i(pairs.add(at + RUN * WIDTH));
                    norms = _mm256_adds_epu16(norms, squares(low, high));
                    let unsigned = Avx2::xor(join(low, high), _mm256_set1_epi8(i8::MIN));
                    Avx2::store_i(bytes.add(at), unsigned);
                }
                largest = _mm256_max_epu16(largest, norms);
            }
        }
        Norm::largest(largest)
    }

    #[inline(always)]
    unsafe fn pack_keys(&mut self, tile: &Tile, groups: usize) -> Norm {
        let mut largest = Avx2::splat_i(0);
        self.remainder_count = 0;
        for group in 0..groups {
            for run in 0..self.runs {
                let bytes = self.keys.at(group, run * KEY_RUN);
                let (mut norms, mut sums) = (Avx2::splat_i(0), Avx2::splat_i(0));
                // A vector holds two steps of the group.
                for step in [0, 2] {
                    let (low_step, high_step) = (2 * RUN * run + step, 2 * RUN * run + RUN + step);
                    let low = Avx2::load_i(tile.keys.at(group, low_step));
                    let high = Avx2::load_i(tile.keys.at(group, high_step));
                    let size = _mm256_abs_epi16(_mm256_add_epi16(low, high));
                    let removed = Avx2::and(high, _mm256_cmpgt_epi16(size, _mm256_set1_epi16(128)));
                    self.keep_remainders(removed, group, high_step);
                    let high = Avx2::xor(high, removed);
                    norms = _mm256_adds_epu16(norms, squares(low, high));
                    sums = _mm256_add_epi16(sums, _mm256_add_epi16(low, high));
                    Avx2::store_i(bytes.add(step * GROUP), join(low, high));
                }
                if self.remainder_count > MOST_REMAINDERS {
                    return Norm::TOO_LARGE;
                }
                largest = _mm256_max_epu16(largest, _mm256_adds_epu16(norms, swap_halves(norms)));
                let sums = _mm256_castsi256_si128(_mm256_add_epi16(sums, swap_halves(sums)));
                let start = _mm_mullo_epi16(sums, _mm_set1_epi16(-128));
                _mm_storeu_si128(bytes.add(RUN * GROUP).cast(), start);
            }
        }
        Norm::largest(largest)
    }

    #[inline(always)]
    unsafe fn keep_remainders(&mut self, removed: Vector, group: usize, step: usize) {
        let words: [i32; Avx2::LANES] = std::mem::transmute(removed);
        let mut left = !_mm256_movemask_ps(Avx2::eq_i(removed, Avx2::splat_i(0))) as u8;
        while left != 0 {
            let lane = left.trailing_zeros() as usize;
            let (key, step) = (group * GROUP + lane % GROUP, step + lane / GROUP);
            *self.remainders.add(self.remainder_count) = Remainder { key, step, word: words[lane] };
            self.remainder_count += 1;
            left &= left - 1;
        }
    }

    #[inline(always)]
    unsafe fn sums_of(&self, group: usize) -> Sums<Avx2Pairs, VECTORS> {
        *self.sums.add(group * GROUP * WIDTH).cast()
    }

    #[inline(always)]
    unsafe fn write_scores(&self, index: usize, block: &Block, tile: &Tile, groups: usize) {
        let queries = self.queries.add(index * self.runs * RUN * WIDTH);
        multiply::<true>(queries, self.keys, [self.runs, groups], self.sums);
        for remainder in std::slice::from_raw_parts(self.remainders, self.remainder_count) {
            for lane in (0..WIDTH).step_by(Avx2::LANES) {
                let at = self.sums.add(remainder.key * WIDTH + lane);
                let pairs = Avx2::load_i(block.queries.add(remainder.step * WIDTH + lane));
                Avx2::store_i(at, Avx2Pairs::dot_word(Avx2::load_i(at), &remainder.word, pairs));
            }
        }
        for group in 0..groups {
            store_scores::<Avx2, Avx2Pairs, VECTORS>(block, tile, group, self.sums_of(group));
        }
    }
}

/// Puts the codes of two words of pairs side by side, as bytes.
#[inline(always)]
unsafe fn join(low: Vector, high: Vector) -> Vector {
    Avx2::or(Avx2::and(low, _mm256_set1_epi16(0xff)), _mm256_slli_epi16::<8>(high))
}

#[inline(always)]
unsafe fn squares(low: Vector, high: Vector) -> Vector {
    _mm256_add_epi16(_mm256_mullo_epi16(low, low), _mm256_mullo_epi16(high, high))
}

#[inline(always)]
unsafe fn swap_halves(a: Vector) -> Vector {
    _mm256_permute2x128_si256::<1>(a, a)
}

/// Sums the squares of each pair of bytes over `count` vectors, `stride` words apart.
#[inline(always)]
unsafe fn byte_squares(first: *const i32, count: usize, stride: usize) -> Vector {
    let mut norms = Avx2::splat_i(0);
    for i in 0..count {
        let sizes = _mm256_abs_epi8(Avx2::load_i(first.add(i * stride)));
        norms = _mm256_adds_epu16(norms, _mm256_maddubs_epi16(sizes, sizes));
    }
    norms
}

#[inline(always)]
unsafe fn value_norm(tile: &Tile, runs: usize, channels: usize) -> Norm {
    let mut largest = Avx2::splat_i(0);
    for group in 0..channels.div_ceil(GROUP) {
        for run in 0..runs {
            let norms = byte_squares(tile.values.at(group, run * RUN), 2, Avx2::LANES);
            largest = _mm256_max_epu16(largest, _mm256_adds_epu16(norms, swap_halves(norms)));
        }
    }
    Norm::largest(largest)
}

#[inline(always)]
unsafe fn weight_norm(weights: *const i32, runs: usize) -> Norm {
    let mut largest = Avx2::splat_i(0);
    for run in 0..runs {
        for lane in (0..WIDTH).step_by(Avx2::LANES) {
            let norms = byte_squares(weights.add(run * RUN * WIDTH + lane), RUN, WIDTH);
            largest = _mm256_max_epu16(largest, norms);
        }
    }
    Norm::largest(largest)
}

/// Multiplies `runs` rows of unsigned bytes by `groups` groups of words, into a row of `sums` for
/// each key or channel. Runs of `KEYS` start from words that cancel the queries' 128.
#[inline(always)]
unsafe fn multiply<const KEYS: bool>(
    lanes: *const i32,
    words: Panel,
    [runs, groups]: [usize; 2],
    sums: *mut i32,
) {
    multiply_run::<KEYS, true>(lanes, words, 0, groups, sums);
    for run in 1..runs {
        multiply_run::<KEYS, false>(lanes, words, run, groups, sums);
    }
}

/// The run's rows stay in registers. A short sum may wrap on the way, as only its end must fit.
#[inline(always)]
unsafe fn multiply_run<const KEYS: bool, const FIRST: bool>(
    lanes: *const i32,
    words: Panel,
    run: usize,
    groups: usize,
    sums: *mut i32,
) {
    let rows = *lanes.cast::<[[Vector; VECTORS]; RUN]>().add(run);
    for group in 0..groups {
        let words = words.at(group, run * if KEYS { KEY_RUN } else { RUN });
        for i in 0..GROUP {
            let start = if KEYS { *words.add(RUN * GROUP + i) } else { 0 };
            let mut short = [Avx2::splat_i(start); VECTORS];
            for (step, row) in rows.iter().enumerate() {
                let word = Avx2::splat_i(*words.add(step * GROUP + i));
                for (short, &bytes) in short.iter_mut().zip(row) {
                    *short = _mm256_add_epi16(*short, _mm256_maddubs_epi16(bytes, word));
                }
            }
            for (vector, &short) in short.iter().enumerate() {
                let at = sums.add((group * GROUP + i) * WIDTH + vector * Avx2::LANES);
                let earlier = if FIRST { Avx2::splat_i(0) } else { Avx2::load_i(at) };
                Avx2::store_i(at, Avx2Pairs::dot(earlier, short, _mm256_set1_epi16(1)));
            }
        }
    }
}
