//! The product that `clipped.rs` describes, and when it pays.
use super::call::{Gemm, Layout};
use super::plan::MOST_DIRECT_ROWS;
use crate::simd::dot::{Avx2SevenBit, Dot};
use crate::simd::x86::*;
use crate::simd::{Avx2, Simd};

const LARGEST_PAIR: i16 = 128;

#[derive(Clone, Copy)]
pub struct Avx2Clipped;

impl Dot for Avx2Clipped {
    type Simd = Avx2;
    const CODES: usize = 4;
    const UNSIGNED_B: bool = true;
    const CLIPS_A: bool = true;
    intrinsics! {
        fn dot(sums: __m256i, a: __m256i, b: __m256i) -> __m256i { Avx2SevenBit::dot(sums, a, b) }
        fn excess(a: __m256i) -> (__m256i, u32) {
            let sizes = _mm256_abs_epi16(_mm256_maddubs_epi16(_mm256_set1_epi8(1), a));
            let large = _mm256_cmpgt_epi16(sizes, _mm256_set1_epi16(LARGEST_PAIR));
            let excess = Avx2::and(Avx2::and(a, large), _mm256_set1_epi16(-256));
            let whole = _mm256_movemask_ps(Avx2::eq_i(large, Avx2::splat_i(0)));
            (excess, whole as u32 ^ 0xff)
        }
    }
}

/// Whether the product is large enough, and a sample of a has few remainders. Either way of
/// multiplying gives the same sums.
pub unsafe fn suits_clipping(&Gemm { batch, m, n, k, a, b, .. }: &Gemm) -> bool {
    const PLACES: usize = 32;
    const PAIRS_IN_PLACE: usize = 8;
    let least_rows = if b.layout == Layout::Rows { MOST_DIRECT_ROWS + 1 } else { 8 };
    if m < least_rows || n < 64 || k < 64 {
        return false;
    }
    if a.bits < 8 {
        return true;
    }
    let (down, along) = if a.layout == Layout::Rows { (k, 1) } else { (1, m) };
    let large_pairs = |place: usize| {
        let row = (batch * m) as u64 * place as u64 / PLACES as u64;
        let (matrix, row) = (row as usize / m, row as usize % m);
        let start = (k - 2 * PAIRS_IN_PLACE) / PLACES * (place * 13 % PLACES);
        let first = a.data.cast::<i8>().skip(matrix * m * k + row * down + start * along);
        let code = move |i: usize| i16::from(*first.at(i * along));
        (0..PAIRS_IN_PLACE).filter(|i| (code(2 * i) + code(2 * i + 1)).abs() > LARGEST_PAIR).count()
    };
    // Listing remainders costs the same however many columns use them.
    let pairs_to_each = if n >= 256 { 12 } else { 40 };
    (0..PLACES).map(large_pairs).sum::<usize>() * pairs_to_each <= PLACES * PAIRS_IN_PLACE
}
