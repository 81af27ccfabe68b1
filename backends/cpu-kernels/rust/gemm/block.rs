//! One thread's block of a product. Its part of b stays in the L2 cache, and strips of a few rows
//! of a pass over it, so the result is written along its rows.
use super::arithmetic::Arithmetic;
use super::finish::{ColumnTerms, Patch, finish, merge};
use super::pack::{Panels, ROW_GROUP, Rows, pack_panels, pack_rows, sum_panels};
use super::plan::{Left, MOST_DIRECT_ROWS, Plan};
use super::prepacked::{Prepacked, widen};
use super::tile::{Tile, kernel};
use super::window::Span;
use super::{Product, direct, quad};
use crate::Ptr;
use crate::ops::gemm::{Gemm, Layout};
use crate::simd::Simd;

/// The width of the buffer for sums that cannot be written in place.
const BUFFER_COLUMNS: usize = 64;
/// From this many rows, widening a prepacked b once beats widening it in every strip.
const WIDENING_ROWS: usize = 40;

/// The rows of a that are packed at one time.
pub fn chunk_rows<D: Arithmetic>(call: &Gemm) -> usize {
    let whole_groups =
        ROW_GROUP * D::TILE_ROWS / if D::TILE_ROWS.is_multiple_of(2) { 2 } else { 1 };
    if call.a.layout == Layout::Transposed { whole_groups } else { 2 * D::TILE_ROWS }
}

/// Where the parts of a thread's scratch memory start.
#[derive(Clone, Copy)]
pub struct Scratch {
    buffer: usize,
    a_words: usize,
    pub a_sums: usize,
    pub b_sums: usize,
    terms: usize,
    panels: usize,
    pub staging: usize,
    pub bytes: usize,
}

impl Scratch {
    pub fn new<D: Arithmetic>(call: &Gemm, plan: &Plan) -> Self {
        let mut bytes = 0;
        let mut part = |size: usize| {
            bytes += size.next_multiple_of(64);
            bytes - size.next_multiple_of(64)
        };
        let chunk = chunk_rows::<D>(call).min(call.m + 1).next_multiple_of(ROW_GROUP);
        let panel_columns = if plan.direct { 0 } else { plan.columns };
        let staged_columns = if plan.direct { BUFFER_COLUMNS } else { plan.columns };
        let a_staging = call.left().staging_bytes(chunk, plan.depth);
        Self {
            buffer: part(4 * BUFFER_COLUMNS * D::TILE_ROWS.max(MOST_DIRECT_ROWS + 1)),
            a_words: part(if plan.left == Left::Private { 4 * chunk * plan.stride } else { 0 }),
            a_sums: part(4 * plan.rows),
            b_sums: part(4 * plan.columns),
            terms: part(4 * plan.columns * ColumnTerms::LISTS),
            panels: part(Panels::bytes_for::<D>(panel_columns, plan.depth / D::CODES)),
            staging: part(a_staging.max(call.right().staging_bytes(staged_columns, plan.depth))),
            bytes,
        }
    }
}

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
}

/// A block's part of b, ready for tiles.
#[derive(Clone, Copy)]
struct Right {
    panels: Panels,
    narrow: bool,
}

impl Block<'_> {
    pub unsafe fn multiply<D: Arithmetic>(&self) {
        D::Simd::vectorize(
            #[inline(always)]
            || {
                let Product { call, plan, .. } = self.product;
                if plan.direct {
                    return self.multiply_directly::<D>();
                }
                let b = self.prepare_b::<D>();
                let private = plan.left == Left::Private;
                let chunk = if private { chunk_rows::<D>(call) } else { self.rows.length };
                for rows in self.rows.pieces(chunk) {
                    let a = self.prepare_a::<D>(rows);
                    let mut done = 0;
                    while done < rows.length {
                        // Two middling strips are faster than a full one and a very short one.
                        let left = rows.length - done;
                        let length = if left < 2 * D::TILE_ROWS {
                            left.div_ceil(left.div_ceil(D::TILE_ROWS))
                        } else {
                            D::TILE_ROWS
                        };
                        let strip = Span { start: rows.start + done, length };
                        self.multiply_strip::<D>(a.skip(done), strip, b);
                        self.finish::<D>(a.skip(done), strip);
                        done += length;
                    }
                }
            },
        )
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
            self.terms().fill::<D::Simd>(&call.b, columns, self.step.segment.length, b_sums);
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
                let window = call.left().window(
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
    unsafe fn prepare_b<D: Arithmetic>(&self) -> Right {
        let Self { product: Product { call, layout, .. }, columns, step, .. } = *self;
        let words = step.depth.length.div_ceil(D::CODES);
        let panels =
            Panels { start: self.part(layout.panels), stride: Panels::stride_for::<D>(words) };
        if D::INTEGER && call.b.layout == Layout::Prepacked {
            let b = Prepacked { data: call.b.data, n: call.n, k: call.k };
            // These sums cover the whole axis, so the first segment takes them all.
            self.fill_terms::<D>((step.segment.start == 0).then_some(b.sums::<D>(columns.start)));
            let stored = b.panels::<D>(columns.start, step.depth.start);
            if !D::WIDENS || self.rows.length < WIDENING_ROWS {
                return Right { panels: stored, narrow: D::WIDENS };
            }
            widen::<D>(stored, columns.length, words, panels);
        } else {
            let window =
                call.right().window(self.matrix, columns, step.depth, self.part(layout.staging));
            pack_panels::<D>(&window, panels);
            if self.needs_b_sums::<D>() {
                sum_panels::<D>(panels, columns.length, words, self.b_sums, step.continues());
            }
            self.fill_terms::<D>(Some(self.b_sums));
        }
        Right { panels, narrow: false }
    }

    #[inline(always)]
    unsafe fn multiply_strip<D: Arithmetic>(&self, a: Rows, rows: Span, b: Right) {
        let choose = |columns: usize| {
            let vectors = columns.div_ceil(D::LANES);
            if const { D::WIDENS } && b.narrow {
                kernel::<D, true>(rows.length, vectors)
            } else {
                kernel::<D, false>(rows.length, vectors)
            }
        };
        let mut tile = Tile {
            a,
            panel: b.panels.start,
            words: self.step.depth.length.div_ceil(D::CODES),
            sums: self.sums_at(rows.start, self.columns.start),
            sums_stride: self.product.call.n,
            accumulate: self.step.continues(),
        };
        let multiply = choose(D::TILE_COLUMNS);
        for _ in 0..self.columns.length / D::TILE_COLUMNS {
            for row in 0..rows.length {
                for column in (0..D::TILE_COLUMNS).step_by(16) {
                    quad::prefetch(tile.sums.add(row * tile.sums_stride + column).cast());
                }
            }
            multiply(&tile);
            tile.panel = tile.panel.wrapping_add(b.panels.stride);
            tile.sums = tile.sums.add(D::TILE_COLUMNS);
        }
        let rest = self.columns.length % D::TILE_COLUMNS;
        if !rest.is_multiple_of(D::LANES) {
            let sums = self.part(self.product.layout.buffer);
            choose(rest)(&Tile { sums, sums_stride: BUFFER_COLUMNS, accumulate: false, ..tile });
            self.merge_buffer::<D>(rows, Span { start: self.columns.end() - rest, length: rest });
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
            let b =
                call.right().window(self.matrix, columns, step.depth, self.part(layout.staging));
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
                let sum = *buffer.add(rows.length * BUFFER_COLUMNS + i)
                    - D::BIAS * (words * D::CODES) as i32;
                *total = if step.continues() { *total + sum } else { sum };
            }
        }
        self.fill_terms::<D>(Some(self.b_sums));
        self.finish::<D>(a, rows);
    }

    #[inline(always)]
    unsafe fn merge_buffer<D: Arithmetic>(&self, rows: Span, columns: Span) {
        for row in 0..rows.length {
            let from = self.part::<i32>(self.product.layout.buffer).add(row * BUFFER_COLUMNS);
            let to = self.sums_at(rows.start + row, columns.start);
            merge::<D, D::Simd>(from, to, columns.length, self.step.continues());
        }
    }

    #[inline(always)]
    unsafe fn finish<D: Arithmetic>(&self, a: Rows, rows: Span) {
        let Product { call, sums, .. } = self.product;
        if const { D::INTEGER } && self.step.is_last() && (D::UNSIGNED_B || !call.integer_result) {
            let patch = Patch {
                sums: sums.at(0),
                rows: Span { start: self.matrix * call.m + rows.start, ..rows },
                columns: self.columns,
                a_sums: a.sums,
                terms: self.terms(),
                accumulate: self.step.segment.start > 0,
            };
            finish::<D, D::Simd>(call, &patch);
        }
    }
}
