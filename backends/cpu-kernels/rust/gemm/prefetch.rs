//! What the tiles of a block prefetch for later ones, while they multiply.
use super::arithmetic::Arithmetic;
use super::block::Block;
use super::call::Layout;
use super::cursor::Prefetch;
use super::packed::Rows;
use super::plan::Left;
use super::product::Product;
use super::window::Span;
use crate::simd::quad::LINE_BYTES;

/// With no more rows than this, waiting for b costs more than waiting for a.
const FEW_ROWS: usize = 128;
/// A smaller b stays in the caches.
const LARGE_B_BYTES: usize = 2 << 20;

/// Tile `i` of a strip starts `min(i * units, last_unit)` units of memory after the first.
struct Sweep {
    first: Prefetch,
    unit_bytes: usize,
    units: usize,
    last_unit: usize,
}

impl Block<'_> {
    /// Tells each tile of `strip`, by its position, what to fetch. `packed` is the strip's a.
    #[inline(always)]
    pub fn prefetches<D: Arithmetic>(
        &self,
        strip: Span,
        packed: Rows,
    ) -> impl Fn(usize) -> Prefetch {
        let call = self.product.call;
        let b_is_far = call.b.layout == Layout::Rows
            && !call.right().is_staged::<D>()
            && call.m <= FEW_ROWS
            && call.n * call.k > LARGE_B_BYTES / D::VALUE_BYTES;
        let Sweep { first, unit_bytes, units, last_unit } =
            if b_is_far { self.next_b::<D>(strip) } else { self.later_a::<D>(strip, packed) };
        move |tile| {
            let start = first.start.wrapping_add((tile * units).min(last_unit) * unit_bytes);
            Prefetch { start, ..first }
        }
    }

    /// The rows of b for the next block. They adjoin, so all steps of this one sweep them in turn.
    #[inline(always)]
    fn next_b<D: Arithmetic>(&self, strip: Span) -> Sweep {
        let call = self.product.call;
        let strips = self.rows.length.div_ceil(D::TILE_ROWS);
        let tiles = self.columns.length.div_ceil(D::TILE_COLUMNS);
        let step = (D::TILE_COLUMNS * D::SOURCE_BYTES).div_ceil(strips).min(LINE_BYTES);
        let words = self.step.depth.length.div_ceil(D::CODES);
        let earlier_strips = (strip.start - self.rows.start).div_ceil(D::TILE_ROWS);
        let earlier_words = self.step.depth.start / D::CODES * strips + earlier_strips * words;
        let next =
            call.b.data.at((self.matrix * call.n + self.columns.end()) * call.k * D::VALUE_BYTES);
        let start = next.wrapping_add(earlier_words.wrapping_mul(tiles * step));
        Sweep {
            first: Prefetch { start, step },
            unit_bytes: words * step,
            units: 1,
            last_unit: tiles,
        }
    }

    /// A later strip's a: one row for each tile, or a share of rows that adjoin if there are few tiles.
    #[inline(always)]
    fn later_a<D: Arithmetic>(&self, strip: Span, packed: Rows) -> Sweep {
        let Product { call, plan, .. } = self.product;
        let from_source = plan.left != Left::Shared
            && call.a.layout == Layout::Rows
            && !call.left().is_staged::<D>();
        let share = match self.step.depth.length == call.k && from_source {
            true => D::TILE_ROWS.div_ceil(self.columns.length.div_ceil(D::TILE_COLUMNS)),
            false => 1,
        };
        let (start, row_bytes, step) = if from_source {
            let skipped = if plan.left == Left::Private || share > 1 { D::TILE_ROWS } else { 0 };
            let row = self.matrix * call.m + strip.end() + skipped;
            let first = row.wrapping_mul(call.k).wrapping_add(self.step.depth.start);
            let start = call.a.data.at(first.wrapping_mul(D::VALUE_BYTES));
            (start, call.k * D::VALUE_BYTES, D::SOURCE_BYTES)
        } else {
            (packed.skip(strip.length).words.cast(), 4 * packed.stride, 4)
        };
        let first = Prefetch { start, step: step * share };
        Sweep { first, unit_bytes: row_bytes, units: share, last_unit: D::TILE_ROWS - 1 }
    }
}
