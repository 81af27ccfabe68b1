//! The layout of a prepacked b: panels over the whole summed axis at a byte for each code, and then
//! the sum of each row's codes.
use super::arithmetic::{Arithmetic, BLOCK_WORDS};
use super::operand::Operand;
use super::pack::{pack_panels, sum_panels};
use super::packed::{Panels, ROW_GROUP};
use super::window::Span;
use crate::simd::Simd;
use crate::{Context, Ptr, Result};

#[derive(Clone, Copy)]
pub struct Prepacked {
    pub data: Ptr<u8>,
    pub n: usize,
    pub k: usize,
}

impl Prepacked {
    /// The panels from this column and code on, which start a panel and a word.
    #[inline(always)]
    pub fn panels<D: Arithmetic>(self, column: usize, code: usize) -> Panels {
        let stride = self.k.next_multiple_of(8) * D::TILE_COLUMNS;
        Panels {
            start: self.data.at(column / D::TILE_COLUMNS * stride + code * D::TILE_COLUMNS),
            stride,
        }
    }

    #[inline(always)]
    pub fn sums<D: Arithmetic>(self, column: usize) -> *mut i32 {
        let end = self.panels::<D>(self.n.next_multiple_of(D::TILE_COLUMNS), 0).start;
        end.cast::<i32>().wrapping_add(column)
    }
}

pub unsafe fn prepack<D: Arithmetic>(b: Operand, packed: Ptr<u8>, context: &mut Context) -> Result {
    const TASK_COLUMNS: usize = 4 * ROW_GROUP;
    let to = Prepacked { data: packed, n: b.rows, k: b.k };
    let block_depth = BLOCK_WORDS * D::CODES;
    let panel_bytes = Panels::bytes_for::<D>(TASK_COLUMNS, BLOCK_WORDS);
    context.parallel::<D::Simd>(
        b.rows.div_ceil(TASK_COLUMNS),
        (panel_bytes + b.staging_bytes::<D>(TASK_COLUMNS, block_depth)) as u64,
        #[inline(always)]
        |task, worker| {
            let columns = Span::first(b.rows).piece(task, TASK_COLUMNS);
            let panels = Panels {
                start: worker.scratch.at(0),
                stride: Panels::stride_for::<D>(BLOCK_WORDS),
            };
            let mut totals = [0; TASK_COLUMNS];
            for depth in Span::first(b.k).pieces(block_depth) {
                let words = depth.length.div_ceil(D::CODES);
                pack_panels::<D>(
                    &b.window::<D>(0, columns, depth, worker.scratch.at(panel_bytes)),
                    panels,
                );
                sum_panels::<D>(panels, columns.length, words, totals.as_mut_ptr(), true);
                narrow::<D>(
                    panels,
                    columns.length,
                    words,
                    to.panels::<D>(columns.start, depth.start),
                );
            }
            let count = columns.length.next_multiple_of(D::LANES);
            to.sums::<D>(columns.start).copy_from_nonoverlapping(totals.as_ptr(), count);
        },
    )
}

/// Copies the vectors that hold columns, at a byte for each code.
#[inline(always)]
unsafe fn narrow<D: Arithmetic>(from: Panels, columns: usize, words: usize, to: Panels) {
    for column in (0..columns).step_by(D::LANES) {
        let start = column / D::TILE_COLUMNS * to.stride + column % D::TILE_COLUMNS * D::CODES;
        for word in 0..words {
            let codes = D::Simd::load_i(from.at::<D>(column, word).cast());
            let to = to.start.add(start + word * D::TILE_COLUMNS * D::CODES);
            if D::WIDENS {
                let first = D::Simd::and(codes, D::Simd::splat_i(0xff));
                let second = D::Simd::and(D::Simd::shr(codes, 8), D::Simd::splat_i(0xff00));
                D::Simd::store_u16(to.cast(), D::Simd::or(first, second));
            } else {
                D::Simd::store_i(to.cast(), codes);
            }
        }
    }
}

/// Makes words of panels that are `STORED_IN_PAIRS`, for products that use each for many rows.
#[inline(always)]
pub unsafe fn restore<D: Arithmetic>(from: Panels, columns: usize, depth: usize, to: Panels) {
    for panel in 0..columns.div_ceil(D::TILE_COLUMNS) {
        let (from, to) = (from.start.add(panel * from.stride), to.start.add(panel * to.stride));
        for word in 0..depth.div_ceil(D::CODES) {
            for column in (0..D::TILE_COLUMNS).step_by(D::LANES) {
                let pairs = from.add(word * D::TILE_COLUMNS * D::CODES + 2 * column);
                let codes = if D::WIDENS {
                    D::load_codes(pairs.cast())
                } else {
                    // A last word may have no second pair. Its codes meet zeros.
                    let later = if 4 * word + 2 < depth { 2 * D::TILE_COLUMNS } else { 0 };
                    let second = D::Simd::shl(D::Simd::load_u16(pairs.add(later).cast()), 16);
                    D::biased(D::Simd::or(D::Simd::load_u16(pairs.cast()), second))
                };
                D::Simd::store_i(to.cast::<i32>().add(word * D::TILE_COLUMNS + column), codes);
            }
        }
    }
}
