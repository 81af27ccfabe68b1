//! Winograd's inner product, for codes of up to 4 bits. For two words of each side,
//! `a0 b0 + a1 b1 = (b0 + a1) (b1 + a0) - a0 a1 - b0 b1`, and the sums still fit bytes.
//!
//! That trades a product for two additions, which AMD's processors run on pipes that products leave
//! idle. The last two terms, the *surpluses*, each depend on one side, so packing adds them up.
use super::arithmetic::Arithmetic;
use super::pack::{Panels, Rows};
use super::tile::Tile;
use crate::simd::Simd;
use crate::simd::dot::Words;

impl Rows {
    /// The last word before the next row.
    #[inline(always)]
    fn surplus(self) -> *mut i32 {
        self.words.wrapping_add(self.stride - 1)
    }

    /// For the first row, which is whole vectors.
    #[inline(always)]
    pub unsafe fn record_surplus<D: Arithmetic>(self, vectors: usize) {
        const EVEN_LANES: [[i32; 2]; 8] = [[-1, 0]; 8];
        let even = D::Simd::load_i(EVEN_LANES.as_ptr().cast());
        let [mut products, mut excess] = [D::zeros(); 2];
        *self.words.add(vectors * D::LANES) = 0;
        for at in (0..vectors).map(|vector| self.words.add(vector * D::LANES)) {
            let first = D::Simd::and(D::Simd::load_i(at), even);
            products = D::dot(products, first, D::biased(D::Simd::load_i(at.add(1))));
            excess = D::dot(excess, first, D::biased(D::zeros()));
        }
        *self.surplus() = D::Simd::reduce_sum_i(D::Simd::sub_i(products, excess));
    }
}

/// The word of a panel that holds the surpluses of its columns.
#[inline(always)]
fn surplus_word(words: usize) -> usize {
    words.next_multiple_of(4)
}

#[inline(always)]
pub unsafe fn record_surpluses<D: Arithmetic>(panels: Panels, columns: usize, words: usize) {
    for column in (0..columns).step_by(D::TILE_COLUMNS) {
        let vectors = (columns - column).div_ceil(D::LANES);
        let at = |vector, word| panels.at::<D>(column, word).cast::<i32>().add(vector * D::LANES);
        let mut sums: [Words<D>; 4] = [D::zeros(); 4];
        for word in (0..words / 2).map(|pair| 2 * pair) {
            for (i, sum) in sums.iter_mut().enumerate() {
                // A short panel repeats its last vector.
                let i = i.min(vectors - 1);
                *sum = D::dot(*sum, D::Simd::load_i(at(i, word)), D::Simd::load_i(at(i, word + 1)));
            }
        }
        for (i, &sum) in sums.iter().enumerate() {
            D::Simd::store_i(at(i, surplus_word(words)), sum);
        }
    }
}

/// Starts the sums of crossed rows at minus their surpluses.
#[inline(always)]
pub unsafe fn take_surpluses<D: Arithmetic, const ROWS: usize, const VECTORS: usize>(
    &Tile { a, panel, words, .. }: &Tile,
    sums: &mut [[Words<D>; VECTORS]; ROWS],
) {
    let of_columns = panel.cast::<i32>().add(surplus_word(words) * D::TILE_COLUMNS);
    for (row, sums) in sums.iter_mut().enumerate() {
        for (i, sum) in sums.iter_mut().enumerate().filter(|_| crosses::<D>(row)) {
            let of_row = D::Simd::splat_i(-*a.skip(row).surplus());
            *sum = D::Simd::sub_i(of_row, D::Simd::load_i(of_columns.add(i * D::LANES)));
        }
    }
}

/// Spreads the crossed rows evenly over a tile.
#[inline(always)]
pub fn crosses<D: Arithmetic>(row: usize) -> bool {
    row * D::CROSSED_ROWS % D::TILE_ROWS < D::CROSSED_ROWS
}

#[cfg(all(target_arch = "x86_64", not(feature = "avx2-only")))]
pub use avx512::{Crossed, suits_crossing};

#[cfg(all(target_arch = "x86_64", not(feature = "avx2-only")))]
mod avx512 {
    use super::super::plan::MOST_DIRECT_ROWS;
    use crate::ops::gemm::Gemm;
    use crate::simd::Avx512;
    use crate::simd::dot::{Dot, Vnni512};
    use crate::simd::vendor::is_amd;
    use crate::simd::x86::*;

    #[derive(Clone, Copy)]
    pub struct Crossed;

    impl Dot for Crossed {
        type Simd = Avx512;
        const CODES: usize = 4;
        const UNSIGNED_B: bool = true;
        /// The extra bit raises b so far that its sum with a code of a is never negative.
        const B_BITS: u32 = 5;
        /// With three of a tile's five, all four pipes are about equally busy.
        const CROSSED_ROWS: usize = 3;
        intrinsics! {
            fn dot(sums: __m512i, a: __m512i, b: __m512i) -> __m512i { Vnni512::dot(sums, a, b) }
            fn dot_crossed(sums: __m512i, a: [__m512i; 2], b: [__m512i; 2]) -> __m512i {
                Self::dot(sums, _mm512_add_epi8(b[1], a[0]), _mm512_add_epi8(b[0], a[1]))
            }
        }
    }

    /// Either way of multiplying gives the same sums.
    pub fn suits_crossing(call @ &Gemm { m, n, k, a, .. }: &Gemm) -> bool {
        let large = m > 2 * MOST_DIRECT_ROWS && n >= 64 && k >= 128;
        large && a.bits <= 4 && call.b_bits() <= 4 && (is_amd() || cfg!(feature = "model"))
    }
}
