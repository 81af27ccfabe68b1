//! One thread's block of a product, for one step along the summed axis.
use super::Product;
use super::arithmetic::Arithmetic;
use super::crossed::record_surpluses;
use super::finish::ColumnTerms;
use super::pack::{Panels, Rows, pack_b, pack_panels, pack_rows, sum_panels};
use super::plan::{Left, Route};
use super::prepacked::{Prepacked, restore};
use super::quad::LINE_BYTES;
use super::scratch::chunk_rows;
use super::strip::{Right, strips};
use super::tile::Ahead;
use super::window::Span;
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
    pub fn is_last(self) -> bool {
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
    pub fn words<D: Arithmetic>(&self) -> usize {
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
    pub fn part<T>(&self, offset: usize) -> *mut T {
        self.scratch.at(offset).cast()
    }

    #[inline(always)]
    pub unsafe fn terms(&self) -> ColumnTerms {
        ColumnTerms::new(self.part(self.product.layout.terms), self.product.plan.columns)
    }

    #[inline(always)]
    pub fn needs_b_sums<D: Arithmetic>(&self) -> bool {
        D::INTEGER && !self.product.call.a.offsets.is_null()
    }

    #[inline(always)]
    pub unsafe fn fill_terms<D: Arithmetic>(&self, b_sums: Option<*const i32>) {
        let call = self.product.call;
        if D::INTEGER && self.step.is_last() && !call.integer_result {
            let columns = Span { start: self.matrix * call.n + self.columns.start, ..self.columns };
            let b_sums = b_sums.filter(|_| self.needs_b_sums::<D>());
            let codes = if D::COUNTS_BITS { call.k } else { self.step.segment.length };
            self.terms().fill::<D::Simd>(&call.b, columns, codes, b_sums);
        }
    }

    #[inline(always)]
    pub unsafe fn prepare_a<D: Arithmetic>(&self, rows: Span) -> Rows {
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
            if D::CROSSES {
                record_surpluses::<D>(panels, columns.length, words);
            }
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
}
