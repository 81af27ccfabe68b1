//! The microkernel: a few rows of a times one panel of b, summed in registers.
use super::arithmetic::{Arithmetic, PACKED_STRIDE};
use super::pack::Rows;
use crate::simd::Simd;

#[derive(Clone, Copy)]
pub struct Tile {
    pub a: Rows,
    pub panel: *const u8,
    pub words: usize,
    pub sums: *mut i32,
    pub sums_stride: usize,
    /// Whether to add to what `sums` holds.
    pub accumulate: bool,
}

pub type Kernel = unsafe fn(&Tile);

/// The kernel for part or all of a tile. A `NARROW` panel holds codes that are yet to be widened.
#[inline(always)]
pub fn kernel<D: Arithmetic, const NARROW: bool>(rows: usize, vectors: usize) -> Kernel {
    macro_rules! choose {
        ($($rows:literal)*) => {$(choose!($rows: 1 2 3 4);)*};
        ($rows:literal: $($vectors:literal)*) => {$(
            if const { $rows <= D::TILE_ROWS && $vectors <= D::TILE_VECTORS } {
                if (rows, vectors) == ($rows, $vectors) {
                    return multiply::<D, $rows, $vectors, NARROW>;
                }
            }
        )*};
    }
    choose!(6 5 4 3 2 1);
    unreachable!("a tile has at most TILE_ROWS rows of TILE_VECTORS vectors")
}

unsafe fn multiply<D: Arithmetic, const ROWS: usize, const VECTORS: usize, const NARROW: bool>(
    tile: &Tile,
) {
    D::Simd::vectorize(
        #[inline(always)]
        || {
            let stride = if D::ANY_STRIDE { tile.a.stride } else { PACKED_STRIDE };
            let vector_bytes = D::LANES * if NARROW { D::SOURCE_BYTES } else { 4 };
            let (mut a, mut panel) = (tile.a.words.cast_const(), tile.panel);
            let end = a.add(tile.words);
            let mut sums = [[D::zeros(); VECTORS]; ROWS];
            loop {
                let mut b = [D::zeros(); VECTORS];
                for (i, b) in b.iter_mut().enumerate() {
                    let from = panel.add(i * vector_bytes);
                    *b = if NARROW {
                        D::load_codes(from.cast())
                    } else {
                        D::Simd::load_i(from.cast())
                    };
                }
                for (row, sums) in sums.iter_mut().enumerate() {
                    for (sum, &b) in sums.iter_mut().zip(&b) {
                        *sum = D::dot_word(*sum, a.add(row * stride), b);
                    }
                }
                a = a.add(1);
                panel = panel.add(D::TILE_VECTORS * vector_bytes);
                if a == end {
                    break;
                }
            }
            let Tile { sums: to, sums_stride, accumulate, .. } = *tile;
            for (row, sums) in sums.iter().enumerate() {
                for (i, &sum) in sums.iter().enumerate() {
                    let to = to.add(row * sums_stride + i * D::LANES);
                    D::Simd::store_i(
                        to,
                        if accumulate { D::add(D::Simd::load_i(to), sum) } else { sum },
                    );
                }
            }
        },
    )
}
