//! One thread's block of a product, for one step along the summed axis.
use super::arithmetic::Arithmetic;
use super::finish::{ColumnTerms, Patch, RowTerms, finish, merge};
use super::pack::{Panels, Rows, pack_b, pack_panels, pack_rows, sum_panels};
use super::plan::{Left, Route};
use super::prepacked::{Prepacked, restore};
use super::quad::LINE_BYTES;
use super::scratch::{BUFFER_COLUMNS, chunk_rows};
use super::tile::{Ahead, Scaling, Tile, kernel};
use super::window::Span;
use super::{Product, direct};
use crate::Ptr;
use crate::ops::gemm::Layout;
use crate::simd::Simd;

/// From this many rows, widening a prepacked panel once beats widening it in every strip.
const WIDENING_ROWS: usize = 24;

/// A block's place on the summed axis.
#[derive(Clone, Copy)]
pub struct Step {
    pub depth: Span,
    /// The part of the axis whose sums are added up before they are scaled.
    pub segment: Span,
}

impl Step {
    #[inline(always)]
    pub fn continues(self) -> bool {
        self.depth.start > self.segment.start
    }

    #[inline(always)]
    fn is_last(self) -> bool {
        self.depth.end() == self.segment.end()
    }
}

pub struct Block<'a> {
    pub product: &'a Product<'a>,
    pub scratch: Ptr<u8>,
    /// The position in the batch.
    pub matrix: usize,
    pub rows: Span,
    pub columns: Span,
    pub step: Step,
    /// The block's rows of a if they are [`Left::Shared`], and in any case the sums of their codes.
    pub a: Rows,
    /// The sums of the codes of b. Both kinds of sums last from step to step.
    pub b_sums: *mut i32,
    /// Whether the scratch memory still holds this part of b and its terms, from the last block.
    pub b_is_ready: bool,
}

/// A block's part of b, ready for tiles.
#[derive(Clone, Copy)]
struct Right {
    panels: Panels,
    word_stride: usize,
    narrow: bool,
}

impl Right {
    #[inline(always)]
    fn packed<D: Arithmetic>(panels: Panels) -> Self {
        Self { panels, word_stride: 4 * D::TILE_COLUMNS, narrow: false }
    }
}

/// Cuts rows into strips for tiles. Two middling strips are faster than a full and a very short one.
#[inline(always)]
fn strips<D: Arithmetic>(rows: Span) -> impl Iterator<Item = Span> {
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
    pub unsafe fn multiply<D: Arithmetic>(&self) {
        D::Simd::vectorize(
            #[inline(always)]
            || match self.product.plan.route {
                Route::Direct => self.multiply_directly::<D>(),
                Route::Streamed if const { D::READS_PREPACKED } => self.multiply_streamed::<D>(),
                _ => self.multiply_in_strips::<D>(),
            },
        )
    }

    #[inline(always)]
    unsafe fn multiply_in_strips<D: Arithmetic>(&self) {
        let Product { call, plan, .. } = self.product;
        let parts = if !D::INTEGER && plan.route == Route::Swept {
            self.b_in_place::<D>()
        } else {
            let b = Right::packed::<D>(self.prepare_b::<D>());
            [(self.columns, b), (Span::first(0), b)]
        };
        let private = plan.left == Left::Private;
        for rows in
            self.rows.pieces(if private { chunk_rows::<D>(call, plan) } else { self.rows.length })
        {
            let chunk = self.prepare_a::<D>(rows);
            for strip in strips::<D>(rows) {
                let a = chunk.skip(strip.start - rows.start);
                let ahead = self.ahead_of::<D>(strip, a);
                for &(columns, b) in parts.iter().filter(|(columns, _)| columns.length > 0) {
                    self.multiply_strip::<D>(a, strip, columns, b, &ahead);
                }
                self.finish::<D>(a, strip, self.unscaled::<D>());
            }
        }
    }

    #[inline(always)]
    unsafe fn multiply_streamed<D: Arithmetic>(&self) {
        let (a, stored, words) =
            (self.prepare_a::<D>(self.rows), self.stored_b::<D>(), self.words::<D>());
        let step = (D::TILE_COLUMNS * D::CODES)
            .div_ceil(self.rows.length.div_ceil(D::TILE_ROWS))
            .min(LINE_BYTES);
        for (index, columns) in self.columns.pieces(D::TILE_COLUMNS).enumerate() {
            let panels = Panels { start: stored.start.add(index * stored.stride), ..stored };
            let mut b = Right { narrow: D::WIDENS, ..Right::packed::<D>(panels) };
            if D::CLIPS_A || D::WIDENS && self.rows.length >= WIDENING_ROWS {
                b = Right::packed::<D>(self.own_panels::<D>());
                restore::<D>(panels, columns.length, self.step.depth.length, b.panels);
            }
            let next = panels.start.wrapping_add(stored.stride);
            for (turn, strip) in strips::<D>(self.rows).enumerate() {
                let ahead = |_| Ahead { start: next.wrapping_add(turn * step * words), step };
                self.multiply_strip::<D>(
                    a.skip(strip.start - self.rows.start),
                    strip,
                    columns,
                    b,
                    ahead,
                );
            }
        }
        self.finish::<D>(a, self.rows, self.unscaled::<D>());
    }

    #[inline(always)]
    fn words<D: Arithmetic>(&self) -> usize {
        self.step.depth.length.div_ceil(D::CODES)
    }

    #[inline(always)]
    fn own_panels<D: Arithmetic>(&self) -> Panels {
        Panels {
            start: self.part(self.product.layout.panels),
            stride: Panels::stride_for::<D>(self.words::<D>()),
        }
    }

    #[inline(always)]
    fn part<T>(&self, offset: usize) -> *mut T {
        self.scratch.at(offset).cast()
    }

    /// Where the sum for a row and column builds up.
    #[inline(always)]
    fn sums_at(&self, row: usize, column: usize) -> *mut i32 {
        let Product { call, sums, .. } = self.product;
        sums.at((self.matrix * call.m + row) * call.n + column)
    }

    #[inline(always)]
    unsafe fn terms(&self) -> ColumnTerms {
        ColumnTerms::new(self.part(self.product.layout.terms), self.product.plan.columns)
    }

    #[inline(always)]
    fn needs_b_sums<D: Arithmetic>(&self) -> bool {
        D::INTEGER && !self.product.call.a.offsets.is_null()
    }

    #[inline(always)]
    unsafe fn fill_terms<D: Arithmetic>(&self, b_sums: Option<*const i32>) {
        let call = self.product.call;
        if D::INTEGER && self.step.is_last() && !call.integer_result {
            let columns = Span { start: self.matrix * call.n + self.columns.start, ..self.columns };
            let b_sums = b_sums.filter(|_| self.needs_b_sums::<D>());
            let codes = if D::COUNTS_BITS { call.k } else { self.step.segment.length };
            self.terms().fill::<D::Simd>(&call.b, columns, codes, b_sums);
        }
    }

    #[inline(always)]
    unsafe fn prepare_a<D: Arithmetic>(&self, rows: Span) -> Rows {
        let Product { call, plan, layout, .. } = self.product;
        let a = self.a.skip(rows.start - self.rows.start);
        match plan.left {
            Left::Shared => a,
            Left::InPlace => {
                let first = (self.matrix * call.m + rows.start) * call.k + self.step.depth.start;
                Rows { words: call.a.data.cast().at(first), stride: call.k, ..a }
            }
            Left::Private => {
                let a = Rows { words: self.part(layout.a_words), ..a };
                let window = call.left().window::<D>(
                    self.matrix,
                    rows,
                    self.step.depth,
                    self.part(layout.staging),
                );
                pack_rows::<D>(&window, a, self.step.continues());
                a
            }
        }
    }

    #[inline(always)]
    unsafe fn stored_b<D: Arithmetic>(&self) -> Panels {
        let call = self.product.call;
        let b = Prepacked { data: call.b.data, n: call.n, k: call.k };
        // These sums cover the whole axis, so the first segment takes them all.
        self.fill_terms::<D>(
            (self.step.segment.start == 0).then_some(b.sums::<D>(self.columns.start)),
        );
        b.panels::<D>(self.columns.start, self.step.depth.start)
    }

    #[inline(always)]
    unsafe fn prepare_b<D: Arithmetic>(&self) -> Panels {
        let Self { product: Product { call, layout, .. }, columns, step, .. } = *self;
        let (panels, words) = (self.own_panels::<D>(), self.words::<D>());
        if const { D::READS_PREPACKED } && call.b.layout == Layout::Prepacked {
            let stored = self.stored_b::<D>();
            if !D::STORED_IN_PAIRS {
                return stored;
            }
            if !self.b_is_ready {
                restore::<D>(stored, columns.length, step.depth.length, panels);
            }
        } else if !self.b_is_ready {
            let staging = self.part(layout.staging);
            pack_b::<D>(&call.right(), self.matrix, (columns, step.depth), staging, panels);
            if self.needs_b_sums::<D>() {
                sum_panels::<D>(panels, columns.length, words, self.b_sums, step.continues());
            }
            self.fill_terms::<D>(Some(self.b_sums));
        }
        panels
    }

    /// The columns that fill vectors, where they lie, and the rest, packed so as not to read past b.
    #[inline(always)]
    unsafe fn b_in_place<D: Arithmetic>(&self) -> [(Span, Right); 2] {
        let window = |columns| {
            self.product.call.right().window::<D>(
                self.matrix,
                columns,
                self.step.depth,
                std::ptr::null_mut(),
            )
        };
        let whole = Span { length: self.columns.length / D::LANES * D::LANES, ..self.columns };
        let rest = Span { start: whole.end(), length: self.columns.length - whole.length };
        if rest.length > 0 {
            pack_panels::<D>(&window(rest), self.own_panels::<D>());
        }
        let b = window(whole);
        let panels = Panels { start: b.start.cast_mut(), stride: 4 * D::TILE_COLUMNS };
        [
            (whole, Right { panels, word_stride: b.stride, narrow: false }),
            (rest, Right::packed::<D>(self.own_panels::<D>())),
        ]
    }

    /// `ahead` tells each tile, by its position, what to fetch.
    #[inline(always)]
    unsafe fn multiply_strip<D: Arithmetic>(
        &self,
        a: Rows,
        rows: Span,
        columns: Span,
        b: Right,
        ahead: impl Fn(usize) -> Ahead,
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
            ahead: ahead(0),
        };
        let multiply = choose(D::TILE_COLUMNS);
        for index in 0..columns.length / D::TILE_COLUMNS {
            tile.fetch_sums(rows.length, D::TILE_COLUMNS);
            multiply(&tile);
            tile.ahead = ahead(index + 1);
            tile.panel = tile.panel.wrapping_add(b.panels.stride);
            tile.sums = tile.sums.add(D::TILE_COLUMNS);
            if let Some(scaling) = &mut tile.scaling {
                scaling.columns = scaling.columns.skip(D::TILE_COLUMNS);
            }
        }
        let rest = columns.length % D::TILE_COLUMNS;
        tile.fetch_sums(rows.length, rest);
        if !rest.is_multiple_of(D::LANES) {
            let sums = self.part(self.product.layout.buffer);
            choose(rest)(&Tile {
                sums,
                sums_stride: BUFFER_COLUMNS,
                accumulate: false,
                scaling: None,
                ..tile
            });
            self.merge_buffer::<D>(rows, Span { start: columns.end() - rest, length: rest });
        } else if rest > 0 {
            choose(rest)(&tile);
        }
    }

    #[inline(always)]
    unsafe fn multiply_directly<D: Arithmetic>(&self) {
        let Self { product: Product { call, layout, .. }, rows, step, .. } = *self;
        let a = self.prepare_a::<D>(rows);
        // One more row of a, all ones, gives the sums of b.
        let needs_sums = self.needs_b_sums::<D>();
        let words = step.depth.length.div_ceil(D::CODES * D::LANES) * D::LANES;
        if needs_sums {
            std::slice::from_raw_parts_mut(a.skip(rows.length).words, words).fill(D::ONES);
        }
        let buffer = self.part::<i32>(layout.buffer);
        for columns in self.columns.pieces(BUFFER_COLUMNS) {
            let b = call.right().window::<D>(
                self.matrix,
                columns,
                step.depth,
                self.part(layout.staging),
            );
            direct::multiply::<D>(
                a,
                rows.length + usize::from(needs_sums),
                &b,
                buffer,
                BUFFER_COLUMNS,
            );
            self.merge_buffer::<D>(rows, columns);
            for i in (0..columns.length).filter(|_| needs_sums) {
                let total = self.b_sums.add(columns.start - self.columns.start + i);
                let sum = D::UNIT * *buffer.add(rows.length * BUFFER_COLUMNS + i)
                    - D::BIAS * (words * D::CODES) as i32;
                *total = if step.continues() { *total + sum } else { sum };
            }
        }
        self.fill_terms::<D>(Some(self.b_sums));
        self.finish::<D>(a, rows, self.columns);
    }

    #[inline(always)]
    unsafe fn merge_buffer<D: Arithmetic>(&self, rows: Span, columns: Span) {
        for row in 0..rows.length {
            let from = self.part::<i32>(self.product.layout.buffer).add(row * BUFFER_COLUMNS);
            let to = self.sums_at(rows.start + row, columns.start);
            merge::<D, D::Simd>(from, to, columns.length, self.step.continues());
        }
    }

    /// Whether tiles that write in place give results in this step.
    #[inline(always)]
    fn tiles_scale<D: Arithmetic>(&self) -> bool {
        let Product { call, plan, .. } = self.product;
        D::SCALES_IN_TILES && self.step.is_last() && plan.segment == plan.k && !call.integer_result
    }

    /// The columns that tiles leave as sums.
    #[inline(always)]
    fn unscaled<D: Arithmetic>(&self) -> Span {
        if !self.tiles_scale::<D>() {
            return self.columns;
        }
        let ragged = !self.columns.length.is_multiple_of(D::LANES);
        let length = if ragged { self.columns.length % D::TILE_COLUMNS } else { 0 };
        Span { start: self.columns.end() - length, length }
    }

    #[inline(always)]
    unsafe fn finish<D: Arithmetic>(&self, a: Rows, rows: Span, columns: Span) {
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
