//! Four-bit codes on plain SIMD128, two to each 16-bit lane: bits 12 to 23 of
//! `(a0 + 4096 a1) (b1 + 4096 b0)` hold `a0 b0 + a1 b1`, and go on doing so over the sum of a run.
//!
//! Each lane is raised by 8, so that the least pair fits i16. A run starts with a word that takes
//! back what this adds to the products.
use super::{RUN, Recoding, STRIP};
use crate::gemm::arithmetic::Arithmetic;
use crate::simd::dot::{Dot, Simd128Pairs as Pairs};
use crate::simd::steps::{opaque, repeat_steps};
use crate::simd::wasm::*;
use crate::simd::{Simd, Simd128 as S};
use std::array::from_fn;

const VECTORS: usize = Pairs::TILE_VECTORS;
const FIELD_BITS: u32 = 12;
const RAISE: i16 = 8;
/// The words of a run, before and after recoding. The latter follow its starting word.
const PACKED_WORDS: usize = RUN / 2;
const WORDS: usize = RUN / 4;

/// Starting from these keeps the two low fields from 0 to 4095: a product is from -56 to 64.
const LOW_START: i32 = 56 * RUN as i32 / 2;
const MIDDLE_START: i32 = 56 * RUN as i32;

fn joined(low: v128, high: v128) -> v128 {
    i16x8_add(i16x8_add(low, i16x8_splat(RAISE)), i16x8_shl(high, FIELD_BITS))
}

/// Takes from `start` what the other side's raise adds to the products of these lanes.
fn lowered(start: v128, lanes: v128) -> v128 {
    Pairs::dot(start, lanes, i16x8_splat(-RAISE))
}

pub struct Paired;

impl Recoding for Paired {
    type A = Pairs;
    type B = Pairs;
    type Run = [[i32; 1 + WORDS]; STRIP];

    const B_BITS: usize = 4;
    const COLUMNS: usize = 256;
    const LEAST_ROWS: usize = 17;
    const LEAST_COLUMNS: usize = 16;

    unsafe fn recode_a(rows: [*const i32; STRIP], runs: &mut [Self::Run]) {
        for (index, run) in runs.iter_mut().enumerate() {
            for (words, row) in run.iter_mut().zip(rows) {
                let [a, b, c, d] = from_fn(|i| S::load_i(row.add(index * PACKED_WORDS + 4 * i)));
                let (first, second) = (joined(a, c), joined(b, d));
                words[0] = S::reduce_sum_i(lowered(lowered(S::splat_i(0), first), second));
                S::store_i(words.as_mut_ptr().add(1), first);
                S::store_i(words.as_mut_ptr().add(5), second);
            }
        }
    }

    unsafe fn recode_b(panel: *mut u8, words: usize) {
        let both_raises = i32::from(RAISE * RAISE) * RUN as i32 / 2;
        let at = |word: usize, vector: usize| panel.cast::<v128>().add(word * VECTORS + vector);
        for run in 0..words.div_ceil(PACKED_WORDS) {
            for vector in 0..VECTORS {
                let packed = |i: usize| match run * PACKED_WORDS + i {
                    word if word < words => *at(word, vector),
                    _ => S::splat_i(0),
                };
                let pairs: [v128; WORDS] = from_fn(|i| joined(packed(WORDS + i), packed(i)));
                let start = S::splat_i(both_raises + LOW_START + (MIDDLE_START << FIELD_BITS));
                *at(run * (1 + WORDS), vector) = pairs.into_iter().fold(start, lowered);
                for (i, pair) in pairs.into_iter().enumerate() {
                    *at(run * (1 + WORDS) + 1 + i, vector) = pair;
                }
            }
        }
    }

    #[inline(always)]
    unsafe fn tile(runs: &[Self::Run], panel: *const u8, store: impl Fn(usize, usize, v128)) {
        // The registers are all taken, so these must stay in memory.
        let mut totals = [[S::splat_i(0); VECTORS]; STRIP];
        let totals = opaque(&raw mut totals).cast_mut();
        add_runs(runs, panel.cast(), totals);
        let starts = S::splat_i(runs.len() as i32 * MIDDLE_START);
        for (row, totals) in (*totals).iter().enumerate() {
            for (vector, &total) in totals.iter().enumerate() {
                store(row, vector, S::sub_i(S::shr(total, FIELD_BITS), starts));
            }
        }
    }
}

/// Adds up the middle fields where they lie.
#[inline(never)]
unsafe fn add_runs(
    runs: &[<Paired as Recoding>::Run],
    mut panel: *const [v128; VECTORS],
    totals: *mut [[v128; VECTORS]; STRIP],
) {
    for run in runs {
        let first = opaque(run.as_ptr().cast::<i32>());
        let word_of = |words: *const i32, row: usize| S::splat_i(*words.add(row * (1 + WORDS)));
        let mut sums: [_; STRIP] =
            from_fn(|row| (*panel).map(|start| S::add_i(start, word_of(first, row))));
        repeat_steps(
            (opaque(first.add(1))..opaque(first.add(1 + WORDS)), 1),
            (panel.add(1), 1),
            #[inline(always)]
            |words, vectors| {
                for (row, sums) in sums.iter_mut().enumerate() {
                    for (sum, &b) in sums.iter_mut().zip(&*vectors) {
                        *sum = Pairs::dot(*sum, word_of(words, row), b);
                    }
                }
            },
        );
        let field = S::splat_i(((1 << FIELD_BITS) - 1) << FIELD_BITS);
        for (total, &sum) in (*totals).as_flattened_mut().iter_mut().zip(sums.as_flattened()) {
            *total = S::add_i(*total, S::and(sum, field));
        }
        panel = panel.add(1 + WORDS);
    }
}
