//! One thread's block of a product, for one step along the summed axis.
use super::arithmetic::Arithmetic;
use super::call::Layout;
use super::finish::ColumnTerms;
use super::operand::Operand;
use super::pack::{pack_b, pack_panels, pack_rows, sum_panels};
use super::packed::{Panels, Rows};
use super::plan::{Left, Route};
use super::prepacked::{Prepacked, restore};
use super::product::{Product, Step};
use super::window::Span;
use crate::Ptr;

/// A block's part of b, ready for tiles.
#[derive(Clone, Copy)]
pub struct Right {
    pub panels: Panels,
    pub word_stride: usize,
    pub narrow: bool,
}

impl Right {
    #[inline(always)]
    pub fn packed<D: Arithmetic>(panels: Panels) -> Self {
        Self { panels, word_stride: 4 * D::TILE_COLUMNS, narrow: false }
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
    #[inline(always)]
    pub fn words<D: Arithmetic>(&self) -> usize {
        self.step.depth.length.div_ceil(D::CODES)
    }

    #[inline(always)]
    pub fn own_panels<D: Arithmetic>(&self) -> Panels {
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
                Rows {
                    words: call.a.data.cast().at(first / D::CODES),
                    stride: call.k / D::CODES,
                    ..a
                }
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
    pub unsafe fn stored_b<D: Arithmetic>(&self) -> Panels {
        let call = self.product.call;
        let b = Prepacked { data: call.b.data, n: call.n, k: call.k };
        // These sums cover the whole axis, so the first segment takes them all.
        self.fill_terms::<D>(
            (self.step.segment.start == 0).then_some(b.sums::<D>(self.columns.start)),
        );
        b.panels::<D>(self.columns.start, self.step.depth.start)
    }

    #[inline(always)]
    pub unsafe fn prepare_b<D: Arithmetic>(&self) -> Panels {
        let Self { product: Product { call, plan, layout, .. }, columns, step, .. } = *self;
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
            let b = Operand { prefetched: plan.route == Route::Streamed, ..call.right() };
            pack_b::<D>(&b, self.matrix, (columns, step.depth), staging, panels);
            for panel in
                Span::first(columns.length).pieces(D::TILE_COLUMNS).filter(|_| D::TAKES_PAIRS)
            {
                let vectors = panel.length.div_ceil(D::LANES);
                D::finish_panel(panels.at::<D>(panel.start, 0).cast(), vectors, words);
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
    pub unsafe fn b_in_place<D: Arithmetic>(&self) -> [(Span, Right); 2] {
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
