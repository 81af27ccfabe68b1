//! Narrow codes times bits on AVX-512. Four codes of a have 16 subset sums, which fit a byte, and
//! four bits of b pick one. A vector holds the sums of 16 codes, so one permutation does the work of
//! four byte products.
use super::{Recoding, STRIP};
use crate::gemm::arithmetic::Arithmetic;
use crate::gemm::narrow::Avx512Bits;
use crate::simd::dot::Vnni512;
use crate::simd::x86::*;
use crate::simd::{Avx512 as S, Simd};

const VECTORS: usize = Vnni512::TILE_VECTORS;

/// For each `bit`, the shuffle that brings code `4 g + bit` to byte `16 g + e` if `e` has that bit.
const PICKS: [[u8; 64]; 4] = {
    const NOTHING: u8 = 0x80;
    let (mut picks, mut place) = ([[NOTHING; 64]; 4], 0);
    while place < 256 {
        let (bit, byte) = (place / 64, place % 64);
        if byte >> bit & 1 == 1 {
            picks[bit][byte] = (byte / 16 * 4 + bit) as u8;
        }
        place += 1;
    }
    picks
};

pub struct Lookup;

impl Recoding for Lookup {
    type A = Vnni512;
    type B = Avx512Bits<4>;
    /// Two tables for each row. They hold negated sums, as a set bit is -1.
    type Run = [[__m512i; 2]; STRIP];

    const B_BITS: usize = 1;
    const COLUMNS: usize = super::MOST_COLUMNS;
    const LEAST_ROWS: usize = STRIP;
    const LEAST_COLUMNS: usize = 64;

    unsafe fn recode_a(rows: [*const i32; STRIP], runs: &mut [Self::Run]) {
        S::vectorize(
            #[inline(always)]
            || {
                for (index, run) in runs.iter_mut().enumerate() {
                    for (tables, row) in run.iter_mut().zip(rows) {
                        for (half, table) in tables.iter_mut().enumerate() {
                            let codes =
                                _mm_loadu_si128(row.cast::<__m128i>().add(2 * index + half));
                            let (codes, mut sums) = (_mm512_broadcast_i32x4(codes), S::splat_i(0));
                            for picks in &PICKS {
                                let picked =
                                    _mm512_shuffle_epi8(codes, S::load_i(picks.as_ptr().cast()));
                                sums = _mm512_sub_epi8(sums, picked);
                            }
                            *table = sums;
                        }
                    }
                }
            },
        )
    }

    #[inline(always)]
    unsafe fn tile(runs: &[Self::Run], panel: *const u8, store: impl Fn(usize, usize, __m512i)) {
        let (groups, ones) = (S::splat_i(0x3020_1000), S::splat_i(0x0101_0101));
        let (mut panel, mut sums) = (panel.cast::<__m512i>(), [[S::splat_i(0); VECTORS]; STRIP]);
        for run in runs {
            for vector in 0..VECTORS {
                let early = S::or(*panel.add(vector), groups);
                let late = S::or(*panel.add(VECTORS + vector), groups);
                for (sums, &[first, second]) in sums.iter_mut().zip(run) {
                    let pair = _mm512_add_epi8(
                        _mm512_permutexvar_epi8(early, first),
                        _mm512_permutexvar_epi8(late, second),
                    );
                    sums[vector] = _mm512_dpbusd_epi32(sums[vector], ones, pair);
                }
            }
            panel = panel.add(2 * VECTORS);
        }
        for (row, sums) in sums.iter().enumerate() {
            for (vector, &sums) in sums.iter().enumerate() {
                store(row, vector, sums);
            }
        }
    }
}
