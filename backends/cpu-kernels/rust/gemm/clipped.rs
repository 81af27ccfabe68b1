//! Exact products of all i8 codes by AVX2's byte instruction, which saturates each pair at 16 bits.
//!
//! No pair of a can saturate if its codes add up to 128 or less. The second code of any other pair
//! is taken out of the packed row. It joins a list of *remainders*, which tiles multiply apart.
use super::arithmetic::Arithmetic;
use super::packed::Rows;
use crate::simd::{MAX_LANES, Simd};

#[derive(Clone, Copy)]
#[repr(C)]
pub struct Remainder {
    /// The word in its row. These fall along a list, which -1 ends.
    pub place: i32,
    pub codes: i32,
}

/// Words between rows of `words`, a multiple of 16, so that each has room for its list.
pub fn clipped_stride(words: usize) -> usize {
    (3 * words + 16) | 16
}

impl Rows {
    #[inline(always)]
    pub fn remainders(self) -> *mut Remainder {
        self.words.wrapping_add(self.stride / 3).cast()
    }

    /// Clips the first row, which is whole vectors.
    #[inline(always)]
    pub unsafe fn clip<D: Arithmetic>(self, vectors: usize) {
        let (mut next, mut vector) = (self.remainders(), vectors);
        while vector > 0 {
            // Gathering many vectors first spares a branch for each, which nothing could predict.
            let (mut taken, mut places) = ([0; 64 + MAX_LANES], 0u64);
            let start = vector.saturating_sub(64 / D::LANES);
            for i in 0..vector - start {
                let at = self.words.add((start + i) * D::LANES);
                let codes = D::Simd::load_i(at);
                let (excess, lanes) = D::excess(codes);
                D::Simd::store_i(at, D::Simd::xor(codes, excess));
                D::Simd::store_i(taken.as_mut_ptr().add(i * D::LANES), excess);
                places |= u64::from(lanes) << (i * D::LANES);
            }
            while let Some(place) = places.checked_ilog2() {
                let codes = taken[place as usize];
                *next = Remainder { place: (start * D::LANES) as i32 + place as i32, codes };
                (next, places) = (next.add(1), places ^ 1 << place);
            }
            vector = start;
        }
        (*next).place = -1;
    }
}
