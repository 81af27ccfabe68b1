//! The microkernel: a few rows of a times one panel of b, summed in registers.
use super::arithmetic::Arithmetic;
use super::cursor::{Cursor, Prefetch};
use super::finish::{ColumnTerms, RowTerms};
use super::packed::Rows;
use crate::simd::dot::Words;
use crate::simd::{Simd, quad};

#[derive(Clone, Copy)]
pub struct Tile {
    pub a: Rows,
    pub panel: *const u8,
    /// The bytes between words of an f32 panel, which need not be packed.
    pub word_stride: usize,
    pub words: usize,
    /// The words of each row that come before `a`.
    pub skipped: usize,
    /// Short sums are widened and stored after so many words.
    pub run: usize,
    pub sums: *mut i32,
    pub sums_stride: usize,
    /// Whether to add to what `sums` holds.
    pub accumulate: bool,
    pub prefetch: Prefetch,
    /// With it, the tile completes its sums and stores results. It needs `SCALES_IN_TILES`.
    pub scaling: Option<Scaling>,
}

impl Tile {
    /// Asks for the place of the sums, which arrives while they are made.
    #[inline(always)]
    pub unsafe fn prefetch_sums(&self, rows: usize, columns: usize) {
        for row in 0..rows {
            let first = self.sums.add(row * self.sums_stride);
            for column in (0..columns).step_by(quad::LINE_BYTES / 4) {
                quad::prefetch(first.add(column).cast());
            }
            // Most rows do not start on a cache line, and reach into one more.
            quad::prefetch(first.add(columns).wrapping_sub(1).cast());
        }
    }
}

#[derive(Clone, Copy)]
pub struct Scaling {
    pub rows: *const RowTerms,
    pub columns: ColumnTerms,
    pub has_offsets: bool,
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
            let mut cursor = Cursor::new::<D>(tile.a, tile.panel, tile.word_stride, tile.prefetch);
            let (mut left, mut accumulate) = (tile.words, tile.accumulate);
            loop {
                let words = if D::SHORT_SUMS { left.min(tile.run) } else { left };
                let mut sums = [[D::zeros(); VECTORS]; ROWS];
                let end = cursor.a[0].add(words);
                let whole = ROWS == D::TILE_ROWS && VECTORS == D::TILE_VECTORS;
                if D::TAKES_PAIRS {
                    for (row, sums) in sums.iter_mut().enumerate() {
                        for (i, sum) in sums.iter_mut().enumerate() {
                            let b = tile.panel.cast::<i32>().add(i * D::LANES);
                            *sum = D::first_sums(row, tile.a.skip(row + 1).words, b, words);
                        }
                    }
                    let paired_end = end.sub(words % 2);
                    while cursor.a[0] != paired_end {
                        cursor.advance_pair::<D, ROWS, VECTORS>(&mut sums);
                    }
                } else if D::ANY_STRIDE {
                    cursor.run_prefetching::<D, ROWS, VECTORS, NARROW>(end, whole, &mut sums);
                }
                let packed = D::INTEGER || tile.word_stride == 4 * D::TILE_COLUMNS;
                if whole && !D::ANY_STRIDE && packed {
                    cursor.run_to::<D, ROWS, VECTORS, NARROW>(end, &mut sums);
                }
                if ROWS <= 2 && !D::ANY_STRIDE && D::CODES == 4 && !D::SHORT_SUMS {
                    cursor.run_apart::<D, ROWS, VECTORS, NARROW>(end, &mut sums);
                }
                while (D::TAKES_PAIRS || !D::ANY_STRIDE) && cursor.a[0] != end {
                    cursor.advance::<D, ROWS, VECTORS, NARROW, 1>(&mut sums);
                }
                if D::CLIPS_A {
                    add_remainders::<D, ROWS, VECTORS>(tile, &mut sums);
                }
                if const { D::SCALES_IN_TILES }
                    && let Some(scaling) = tile.scaling
                {
                    return store_results::<D, ROWS, VECTORS>(tile, scaling, sums);
                }
                let Tile { sums: to, sums_stride, .. } = *tile;
                for (row, sums) in sums.iter().enumerate() {
                    for (i, &sum) in sums.iter().enumerate() {
                        let (to, sum) =
                            (to.add(row * sums_stride + i * D::LANES), D::widen_sums(sum));
                        D::Simd::store_i(
                            to,
                            if accumulate { D::add(D::Simd::load_i(to), sum) } else { sum },
                        );
                    }
                }
                (left, accumulate) = (left - words, true);
                if left == 0 {
                    break;
                }
            }
        },
    )
}

#[inline(always)]
unsafe fn store_results<D: Arithmetic, const ROWS: usize, const VECTORS: usize>(
    &Tile { sums: to, sums_stride, accumulate, .. }: &Tile,
    Scaling { rows, columns, has_offsets }: Scaling,
    mut sums: [[Words<D>; VECTORS]; ROWS],
) {
    // Indices that are not constants would move the sums to memory.
    macro_rules! each_sum {
        (|$row:ident, $at:ident, $sum:ident| $body:expr) => {
            each_sum!($row, $at, $sum, $body, 0 1 2 3 4 5)
        };
        ($row:ident, $at:ident, $sum:ident, $body:expr, $($index:literal)*) => {{$(
            if let Some(sums) = sums.get_mut($index) {
                let $row = (to.add($index * sums_stride), *rows.add($index));
                for (i, $sum) in sums.iter_mut().enumerate() {
                    let $at = i * D::LANES;
                    $body;
                }
            }
        )*}};
    }
    if accumulate {
        each_sum!(|row, at, sum| *sum = D::add(*sum, D::Simd::load_i(row.0.add(at))));
    }
    if has_offsets {
        each_sum!(|row, at, sum| D::Simd::store(
            row.0.add(at).cast(),
            row.1.scaled::<D::Simd>(*sum, columns, at, true)
        ));
    } else {
        each_sum!(|row, at, sum| D::Simd::store(
            row.0.add(at).cast(),
            row.1.scaled::<D::Simd>(*sum, columns, at, false)
        ));
    }
}

#[inline(always)]
unsafe fn add_remainders<D: Arithmetic, const ROWS: usize, const VECTORS: usize>(
    &Tile { a, panel, skipped, .. }: &Tile,
    sums: &mut [[Words<D>; VECTORS]; ROWS],
) {
    let a = Rows { words: a.words.sub(skipped), ..a };
    let panel = panel.cast::<i32>().sub(skipped * D::TILE_COLUMNS);
    // Indices that are not constants would move the sums to memory.
    macro_rules! rows {
        ($($row:literal)*) => {$(
            if let Some(sums) = sums.get_mut($row) {
                let mut next = a.skip($row).remainders();
                while (*next).place >= skipped as i32 {
                    let b = panel.add((*next).place as usize * D::TILE_COLUMNS);
                    for (i, sum) in sums.iter_mut().enumerate() {
                        let b = D::Simd::load_i(b.add(i * D::LANES));
                        *sum = D::dot_word(*sum, &raw const (*next).codes, b);
                    }
                    next = next.add(1);
                }
            }
        )*};
    }
    rows!(0 1 2 3 4 5);
}
