//! The two matrix products of a [`Block`] and a tile of keys and values.
use super::KEY_TILE;
use super::arithmetic::{GROUP, is_float, sums_to_f32};
use super::block::Block;
use super::pack::Panel;
use crate::simd::Simd;
use crate::simd::dot::{Dot, Words};
use crate::simd::steps::repeat_steps;

/// Sums for a group of keys or channels, by the vectors of a block.
pub type Sums<D, const VECTORS: usize> = [[Words<D>; VECTORS]; GROUP];

/// Whether this is a level of 16 registers that can keep twelve sums in them. Pairs need one more
/// for their products, and a WebAssembly engine keeps one for itself.
pub const fn has_room_for_twelve<D: Dot>() -> bool {
    cfg!(target_arch = "x86_64") && D::Simd::LANES == 8 && D::CODES != 2
}

/// Packed keys and values from the key `first` on, and room for one block's scores.
pub struct Tile {
    pub first: usize,
    pub keys: Panel,
    pub values: Panel,
    pub key_scales: [f32; KEY_TILE],
    /// A row for each key; later, a row for each word of weights.
    pub scores: *mut f32,
}

/// Writes the scores of `groups` groups of keys, and raises `block.tile_max` to their maximum.
pub unsafe fn score<S: Simd, D: Dot<Simd = S>, const VECTORS: usize>(
    block: &Block,
    tile: &Tile,
    groups: usize,
) {
    S::vectorize(
        #[inline(always)]
        move || {
            for group in 0..groups {
                let mut start = [S::splat_i(0); VECTORS];
                for (vector, start) in start.iter_mut().enumerate().filter(|_| D::UNSIGNED_B) {
                    *start = S::load_i(block.offsets.add(vector * S::LANES));
                }
                let keys = tile.keys.at(group, 0);
                let sums = multiply::<D, VECTORS, false>(start, block.queries, keys, block.steps);
                store_scores::<S, D, VECTORS>(block, tile, group, sums);
            }
        },
    )
}

#[inline(always)]
pub unsafe fn store_scores<S: Simd, D: Dot<Simd = S>, const VECTORS: usize>(
    block: &Block,
    tile: &Tile,
    group: usize,
    sums: Sums<D, VECTORS>,
) {
    let to = tile.scores.add(group * GROUP * VECTORS * S::LANES);
    let key_scales = tile.key_scales.as_ptr().add(group * GROUP);
    for vector in 0..VECTORS {
        let lane = vector * S::LANES;
        let scale = S::load(block.scales.add(lane));
        let mut scores = [scale; GROUP];
        for (key, (score, sums)) in scores.iter_mut().zip(&sums).enumerate() {
            let mut sum = sums_to_f32::<D>(sums[vector]);
            if !is_float::<D>() {
                sum = S::mul(sum, S::splat(*key_scales.add(key)));
            }
            *score = S::mul(sum, scale);
            S::store(to.add(key * VECTORS * S::LANES + lane), *score);
        }
        let max = S::max(S::max(scores[0], scores[1]), S::max(scores[2], scores[3]));
        S::store(block.tile_max.add(lane), S::max(max, S::load(block.tile_max.add(lane))));
    }
}

/// Shrinks the block's sums, and adds the weighted values of `groups` groups of keys to them.
pub unsafe fn accumulate<S: Simd, D: Dot<Simd = S>, const VECTORS: usize>(
    block: &Block,
    tile: &Tile,
    groups: usize,
) {
    S::vectorize(
        #[inline(always)]
        move || {
            let (start, steps) = ([S::splat_i(0); VECTORS], groups * GROUP / D::CODES);
            for group in 0..block.channels / GROUP {
                let values = tile.values.at(group, 0);
                let added = multiply::<D, VECTORS, true>(start, tile.scores.cast(), values, steps);
                add_to_sums::<S, D, VECTORS>(block, group, added);
            }
        },
    )
}

#[inline(always)]
pub unsafe fn add_to_sums<S: Simd, D: Dot<Simd = S>, const VECTORS: usize>(
    block: &Block,
    group: usize,
    added: Sums<D, VECTORS>,
) {
    let to = block.sums.add(group * GROUP * VECTORS * S::LANES);
    for vector in 0..VECTORS {
        let shrink = S::load(block.shrink.add(vector * S::LANES));
        for (channel, added) in added.iter().enumerate() {
            let at = to.add((channel * VECTORS + vector) * S::LANES);
            S::store(at, S::mul_add(S::load(at), shrink, sums_to_f32::<D>(added[vector])));
        }
    }
}

/// Multiplies `steps` rows of vectors by as many groups of broadcast words. The vectors are the
/// operand `b` if `LANES_ARE_B`, and `a` if not.
#[inline(always)]
unsafe fn multiply<D: Dot, const VECTORS: usize, const LANES_ARE_B: bool>(
    start: [Words<D>; VECTORS],
    lanes: *const i32,
    words: *const i32,
    steps: usize,
) -> Sums<D, VECTORS> {
    let lanes = (lanes, VECTORS * D::Simd::LANES);
    multiply_strided::<D, VECTORS, LANES_ARE_B>(start, lanes, (words, GROUP, 1), steps)
}

/// The same with the stride of each side's steps, and the gap between the words of a group.
#[inline(always)]
pub unsafe fn multiply_strided<D: Dot, const VECTORS: usize, const LANES_ARE_B: bool>(
    start: [Words<D>; VECTORS],
    lanes: (*const i32, usize),
    (words, word_stride, word_gap): (*const i32, usize, usize),
    steps: usize,
) -> Sums<D, VECTORS> {
    let mut sums = [start; GROUP];
    repeat_steps(
        (words..words.wrapping_add(steps * word_stride), word_stride),
        lanes,
        #[inline(always)]
        |words, lanes| {
            let mut vectors = start;
            for (i, vector) in vectors.iter_mut().enumerate() {
                *vector = D::Simd::load_i(lanes.add(i * D::Simd::LANES));
            }
            for (i, sums) in sums.iter_mut().enumerate() {
                let word = words.add(i * word_gap);
                for (sum, &vector) in sums.iter_mut().zip(&vectors) {
                    // Without an unsigned operand, the order does not matter.
                    *sum = if LANES_ARE_B || !D::UNSIGNED_B {
                        D::dot_word(*sum, word, vector)
                    } else {
                        D::dot(*sum, vector, D::Simd::splat_i(*word))
                    };
                }
                #[cfg(target_arch = "x86_64")]
                if const { has_room_for_twelve::<D>() && VECTORS == 3 } {
                    settle(&mut *sums.as_mut_ptr().cast());
                }
            }
        },
    );
    sums
}

/// Makes the compiler finish these sums before it broadcasts another word. Twelve sums leave no
/// register for an early one, and it would spill a sum instead.
#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx")]
#[inline]
unsafe fn settle([a, b, c]: &mut [crate::simd::x86::__m256; 3]) {
    std::arch::asm!(
        "/* {} {} {} */",
        inout(ymm_reg) * a,
        inout(ymm_reg) * b,
        inout(ymm_reg) * c,
        options(nostack, preserves_flags),
    );
}
