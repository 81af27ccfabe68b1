//! A few rows of a block: their tiles, and the way from their sums to results.
use super::arithmetic::Arithmetic;
use super::block::{Block, Right};
use super::cursor::Prefetch;
use super::finish::{Patch, RowTerms, copy_to_vectors, finish, merge};
use super::packed::Rows;
use super::product::Product;
use super::scratch::BUFFER_COLUMNS;
use super::tile::{Scaling, Tile, kernel};
use super::window::Span;

/// Cuts rows into strips for tiles. Two middling strips are faster than a full and a very short one.
#[inline(always)]
pub fn strips<D: Arithmetic>(rows: Span) -> impl Iterator<Item = Span> {
    let mut start = rows.start;
    std::iter::from_fn(move || {
        let left = rows.end() - start;
        let balanced = left > D::TILE_ROWS && left < 2 * D::TILE_ROWS;
        let length = if balanced { left.div_ceil(2) } else { left.min(D::TILE_ROWS) };
        start += length;
        (length > 0).then_some(Span { start: start - length, length })
    })
}

impl Block<'_> {
    /// Where the sum for a row and column builds up.
    #[inline(always)]
    fn sums_at(&self, row: usize, column: usize) -> *mut i32 {
        let Product { call, sums, .. } = self.product;
        sums.at((self.matrix * call.m + row) * call.n + column)
    }

    /// `prefetch` tells each tile, by its position, what to fetch.
    #[inline(always)]
    pub unsafe fn multiply_strip<D: Arithmetic>(
        &self,
        a: Rows,
        rows: Span,
        columns: Span,
        b: Right,
        prefetch: impl Fn(usize) -> Prefetch,
    ) {
        let choose = |columns: usize| {
            let vectors = columns.div_ceil(D::LANES);
            if const { D::WIDENS } && b.narrow {
                kernel::<D, true>(rows.length, vectors)
            } else {
                kernel::<D, false>(rows.length, vectors)
            }
        };
        let call = self.product.call;
        let mut row_terms = [RowTerms::default(); 6];
        let scales = self.tiles_scale::<D>();
        for (i, terms) in
            row_terms.iter_mut().enumerate().take(if scales { rows.length } else { 0 })
        {
            *terms =
                RowTerms::new::<D>(&call.a, self.matrix * call.m + rows.start + i, *a.sums.add(i));
        }
        let mut tile = Tile {
            scaling: scales.then(|| Scaling {
                rows: row_terms.as_ptr(),
                columns: self.terms().skip(columns.start - self.columns.start),
                has_offsets: call.has_offsets(),
            }),
            a,
            panel: b.panels.start,
            word_stride: b.word_stride,
            words: self.words::<D>(),
            skipped: 0,
            run: self.product.plan.run,
            sums: self.sums_at(rows.start, columns.start),
            sums_stride: self.product.call.n,
            accumulate: self.step.continues(),
            prefetch: prefetch(0),
        };
        let multiply = choose(D::TILE_COLUMNS);
        for index in 0..columns.length / D::TILE_COLUMNS {
            tile.prefetch_sums(rows.length, D::TILE_COLUMNS);
            multiply(&tile);
            tile.prefetch = prefetch(index + 1);
            tile.panel = tile.panel.wrapping_add(b.panels.stride);
            tile.sums = tile.sums.add(D::TILE_COLUMNS);
            if let Some(scaling) = &mut tile.scaling {
                scaling.columns = scaling.columns.skip(D::TILE_COLUMNS);
            }
        }
        let rest = columns.length % D::TILE_COLUMNS;
        tile.prefetch_sums(rows.length, rest);
        if !rest.is_multiple_of(D::LANES) {
            // Whole vectors would spill into the next row, so the tile works on a copy.
            let sums = self.part::<i32>(self.product.layout.buffer);
            let lines = (0..rows.length)
                .map(|row| (tile.sums.add(row * call.n), sums.add(row * BUFFER_COLUMNS)));
            if tile.accumulate {
                for (place, copy) in lines.clone() {
                    copy_to_vectors::<D::Simd>(place, copy, rest);
                }
            }
            choose(rest)(&Tile { sums, sums_stride: BUFFER_COLUMNS, ..tile });
            for (place, copy) in lines {
                merge::<D, D::Simd>(copy, place, rest, false);
            }
        } else if rest > 0 {
            choose(rest)(&tile);
        }
    }

    #[inline(always)]
    pub unsafe fn merge_buffer<D: Arithmetic>(&self, rows: Span, columns: Span) {
        for row in 0..rows.length {
            let from = self.part::<i32>(self.product.layout.buffer).add(row * BUFFER_COLUMNS);
            let to = self.sums_at(rows.start + row, columns.start);
            merge::<D, D::Simd>(from, to, columns.length, self.step.continues());
        }
    }

    /// Whether tiles give results in this step.
    #[inline(always)]
    fn tiles_scale<D: Arithmetic>(&self) -> bool {
        let Product { call, plan, .. } = self.product;
        D::SCALES_IN_TILES && self.step.is_last() && plan.segment == plan.k && !call.integer_result
    }

    /// The columns that tiles leave as sums.
    #[inline(always)]
    pub fn unscaled<D: Arithmetic>(&self) -> Span {
        if self.tiles_scale::<D>() { Span::first(0) } else { self.columns }
    }

    #[inline(always)]
    pub unsafe fn finish<D: Arithmetic>(&self, a: Rows, rows: Span, columns: Span) {
        let Product { call, sums, .. } = self.product;
        let wanted = columns.length > 0 && (D::UNSIGNED_B || !call.integer_result);
        if const { D::INTEGER } && self.step.is_last() && wanted {
            let patch = Patch {
                sums: sums.at(0),
                rows: Span { start: self.matrix * call.m + rows.start, ..rows },
                columns,
                a_sums: a.sums,
                terms: self.terms().skip(columns.start - self.columns.start),
                accumulate: self.step.segment.start > 0,
            };
            finish::<D, D::Simd>(call, &patch);
        }
    }
}
