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

impl Block<'_> {
    /// Tells the tile of each strip, by its position, what to fetch of the rows of b after `panel`.
    /// Those of the last panel belong to the block that the thread is likely to take next.
    #[inline(always)]
    pub fn next_panel<D: Arithmetic>(&self, panel: Span) -> impl Fn(usize) -> Prefetch {
        let (call, depth) = (self.product.call, self.step.depth);
        let bytes = |values: usize| values * call.b.bits / 8;
        let start =
            call.b.data.at(bytes((self.matrix * call.n + panel.end()) * call.k + depth.start));
        let (stride, length) = (bytes(call.k), bytes(depth.length));
        // Each row gets whole iterations of the unrolled loop. Few strips cannot cover all rows.
        let (words, strips) = (self.words::<D>(), self.rows.length.div_ceil(D::TILE_ROWS));
        let row_words =
            (words / D::TILE_COLUMNS.div_ceil(strips)).max(length / LINE_BYTES).max(4) & !3;
        // A row seldom starts on a cache line, and then it reaches into one more.
        let (rows, step) =
            ((words / row_words).max(1), (length + LINE_BYTES).div_ceil(row_words).min(LINE_BYTES));
        let first =
            Prefetch { start, step, row_words, row_gap: stride.wrapping_sub(row_words * step) };
        move |strip| {
            let row = (strip * rows).min(D::TILE_COLUMNS - 1);
            Prefetch { start: start.wrapping_add(row * stride), ..first }
        }
    }

    /// Tells each tile of `strip`, by its position, what to fetch of a later strip's a: one row, or a
    /// share of rows that adjoin if there are few tiles. `packed` is this strip's a.
    #[inline(always)]
    pub fn later_rows<D: Arithmetic>(
        &self,
        strip: Span,
        packed: Rows,
    ) -> impl Fn(usize) -> Prefetch {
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
        move |tile| {
            let row = (tile * share).min(D::TILE_ROWS - 1);
            Prefetch::contiguous(start.wrapping_add(row * row_bytes), step * share)
        }
    }
}
