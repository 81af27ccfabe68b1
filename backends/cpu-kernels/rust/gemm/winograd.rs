//! Winograd's inner product, for codes of up to 4 bits on AVX-512. For two words of each side,
//! `a0 b0 + a1 b1 = (b0 + a1) (b1 + a0) - a0 a1 - b0 b1`, and the sums still fit bytes.
//!
//! That trades a product for two additions, which AMD's processors run on pipes that products leave
//! idle. The last two terms, the corrections, each depend on one side, so packing adds them up.
use super::arithmetic::Arithmetic;
use super::call::Gemm;
use super::plan::MOST_DIRECT_ROWS;
use crate::simd::dot::{Dot, Vnni512};
use crate::simd::vendor::is_amd;
use crate::simd::x86::*;
use crate::simd::{Avx512 as S, Simd};

/// With three of a tile's five rows, all four pipes are about equally busy.
const WINOGRAD_ROWS: usize = 3;

/// Spreads those rows evenly over a tile.
#[inline(always)]
fn uses_winograd(row: usize) -> bool {
    row * WINOGRAD_ROWS % Winograd::TILE_ROWS < WINOGRAD_ROWS
}

/// Where the corrections of a panel's columns start.
#[inline(always)]
fn corrections_at(words: usize) -> usize {
    words.next_multiple_of(4) * Winograd::TILE_COLUMNS
}

#[derive(Clone, Copy)]
pub struct Winograd;

impl Dot for Winograd {
    type Simd = S;
    const CODES: usize = 4;
    const UNSIGNED_B: bool = true;
    /// The extra bit raises b so far that its sum with a code of a is never negative.
    const B_BITS: u32 = 5;
    const TAKES_PAIRS: bool = true;

    intrinsics! {
        fn dot(sums: __m512i, a: __m512i, b: __m512i) -> __m512i { Vnni512::dot(sums, a, b) }

        fn dot_pair(row: usize, sums: __m512i, a: [__m512i; 2], b: [__m512i; 2]) -> __m512i {
            match uses_winograd(row) {
                true => Self::dot(sums, _mm512_add_epi8(b[1], a[0]), _mm512_add_epi8(b[0], a[1])),
                false => Self::dot(Self::dot(sums, a[0], b[0]), a[1], b[1]),
            }
        }

        unsafe fn finish_row(words: *mut i32, stride: usize, vectors: usize) {
            const EVEN_LANES: [[i32; 2]; 8] = [[-1, 0]; 8];
            let even = S::load_i(EVEN_LANES.as_ptr().cast());
            let [mut products, mut excess] = [Self::zeros(); 2];
            *words.add(vectors * S::LANES) = 0;
            for at in (0..vectors).map(|vector| words.add(vector * S::LANES)) {
                let first = S::and(S::load_i(at), even);
                products = Self::dot(products, first, Self::biased(S::load_i(at.add(1))));
                excess = Self::dot(excess, first, Self::biased(Self::zeros()));
            }
            *words.add(stride - 1) = S::reduce_sum_i(S::sub_i(products, excess));
        }

        unsafe fn finish_panel(panel: *mut i32, vectors: usize, words: usize) {
            let mut sums = [Self::zeros(); 4];
            for pair in (0..words / 2).map(|pair| panel.add(2 * pair * Self::TILE_COLUMNS)) {
                for (i, sum) in sums.iter_mut().enumerate() {
                    // A short panel repeats its last vector.
                    let at = pair.add(i.min(vectors - 1) * S::LANES);
                    *sum = Self::dot(*sum, S::load_i(at), S::load_i(at.add(Self::TILE_COLUMNS)));
                }
            }
            for (i, &sum) in sums.iter().enumerate() {
                S::store_i(panel.add(corrections_at(words) + i * S::LANES), sum);
            }
        }

        unsafe fn first_sums(row: usize, row_end: *const i32, b: *const i32, words: usize) -> __m512i {
            if !uses_winograd(row) {
                return Self::zeros();
            }
            S::sub_i(S::splat_i(-*row_end.sub(1)), S::load_i(b.add(corrections_at(words))))
        }
    }
}

/// Either way of multiplying gives the same sums.
pub fn suits_winograd(call @ &Gemm { m, n, k, a, .. }: &Gemm) -> bool {
    let large = m > 2 * MOST_DIRECT_ROWS && n >= 64 && k >= 128;
    large && a.bits <= 4 && call.b_bits() <= 4 && (is_amd() || cfg!(feature = "model"))
}
