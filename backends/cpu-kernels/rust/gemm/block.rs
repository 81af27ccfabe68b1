//! One thread's block of a product. Its part of b stays in the L2 cache, and strips of a few rows
//! of a pass over it, so the result is written along its rows.
use super::arithmetic::Arithmetic;
use super::finish::{ColumnTerms, Patch, finish};
use super::pack::{Panels, ROW_GROUP, Rows, pack_panels, pack_rows, sum_panels};
use super::plan::{Left, MOST_DIRECT_ROWS, Plan};
use super::prepacked::{Prepacked, widen};
use super::tile::{Tile, kernel};
use super::window::Span;
use super::{direct, quad};
use crate::Ptr;
use crate::ops::gemm::{Gemm, Layout};
use crate::simd::Simd;

/// Sums wait in the L1 cache until this many columns can be finished together.
const PATCH_COLUMNS: usize = 128;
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
    sums: usize,
    a_words: usize,
    a_sums: usize,
    b_sums: usize,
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
        let staged_columns = if plan.direct { PATCH_COLUMNS } else { plan.columns };
        let a_staging = call.left().staging_bytes(chunk, plan.depth);
        Self {
            sums: part(4 * PATCH_COLUMNS * D::TILE_ROWS.max(MOST_DIRECT_ROWS + 1)),
            a_words: part(if plan.left == Left::Private { 4 * chunk * plan.stride } else { 0 }),
            a_sums: part(4 * chunk),
            b_sums: part(4 * plan.columns),
            terms: part(4 * plan.columns * ColumnTerms::LISTS),
            panels: part(Panels::bytes_for::<D>(panel_columns, plan.depth / D::CODES)),
            staging: part(a_staging.max(call.right().staging_bytes(staged_columns, plan.depth))),
            bytes,
        }
    }
}

pub struct Block<'a> {
    pub call: &'a Gemm,
    pub plan: &'a Plan,
    pub layout: &'a Scratch,
    pub scratch: Ptr<u8>,
    /// The position in the batch.
    pub matrix: usize,
    pub rows: Span,
    pub columns: Span,
    pub depth: Span,
}

/// A block's part of b, ready for tiles.
#[derive(Clone, Copy)]
struct Right {
    panels: Panels,
    narrow: bool,
}

impl Block<'_> {
    /// `packed` holds the block's rows of a, if they are [`Left::Shared`].
    pub unsafe fn multiply<D: Arithmetic>(&self, packed: Option<Rows>) {
        D::Simd::vectorize(
            #[inline(always)]
            || {
                if self.plan.direct {
                    return self.multiply_directly::<D>();
                }
                let b = self.prepare_b::<D>();
                let private = self.plan.left == Left::Private;
                let chunk = if private { chunk_rows::<D>(self.call) } else { self.rows.length };
                for rows in self.rows.pieces(chunk) {
                    let a = match packed {
                        Some(packed) => packed,
                        None if private => self.pack_a::<D>(rows),
                        None => self.a_in_place(rows),
                    };
                    let mut done = 0;
                    while done < rows.length {
                        // Two middling strips are faster than a full one and a very short one.
                        let left = rows.length - done;
                        let length = left.div_ceil(left.div_ceil(D::TILE_ROWS));
                        self.multiply_strip::<D>(
                            a.skip(done),
                            Span { start: rows.start + done, length },
                            b,
                        );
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

    #[inline(always)]
    unsafe fn terms(&self) -> ColumnTerms {
        ColumnTerms::new(self.part(self.layout.terms), self.plan.columns)
    }

    #[inline(always)]
    unsafe fn fill_terms<D: Arithmetic>(&self, columns: Span, sums: Option<*const i32>) {
        if D::INTEGER && !self.call.integer_result {
            let in_batch = Span { start: self.matrix * self.call.n + columns.start, ..columns };
            let terms = self.terms().skip(columns.start - self.columns.start);
            terms.fill::<D::Simd>(&self.call.b, in_batch, self.depth.length, sums);
        }
    }

    #[inline(always)]
    fn a_in_place(&self, rows: Span) -> Rows {
        let Gemm { a, m, k, .. } = *self.call;
        let first = (self.matrix * m + rows.start) * k + self.depth.start;
        Rows { words: a.data.cast().at(first), stride: k, sums: std::ptr::null_mut() }
    }

    #[inline(always)]
    unsafe fn pack_a<D: Arithmetic>(&self, rows: Span) -> Rows {
        let Scratch { a_words, a_sums, staging, .. } = *self.layout;
        let packed =
            Rows { words: self.part(a_words), stride: self.plan.stride, sums: self.part(a_sums) };
        pack_rows::<D>(
            &self.call.left().window(self.matrix, rows, self.depth, self.part(staging)),
            packed,
        );
        packed
    }

    #[inline(always)]
    unsafe fn prepare_b<D: Arithmetic>(&self) -> Right {
        let Self { call, columns, depth, .. } = *self;
        let words = depth.length.div_ceil(D::CODES);
        let needs_sums = D::INTEGER && !call.a.offsets.is_null();
        let panels =
            Panels { start: self.part(self.layout.panels), stride: Panels::stride_for::<D>(words) };
        if D::INTEGER && call.b.layout == Layout::Prepacked {
            let b = Prepacked { data: call.b.data, n: call.n, k: call.k };
            // These sums cover the whole axis, so the first block takes them all.
            let sums =
                (needs_sums && depth.start == 0).then_some(b.sums::<D>(columns.start).cast_const());
            self.fill_terms::<D>(columns, sums);
            let stored = b.panels::<D>(columns.start, depth.start);
            if !D::WIDENS || self.rows.length < WIDENING_ROWS {
                return Right { panels: stored, narrow: D::WIDENS };
            }
            widen::<D>(stored, columns.length, words, panels);
        } else {
            let staging = self.part(self.layout.staging);
            pack_panels::<D>(&call.right().window(self.matrix, columns, depth, staging), panels);
            let sums = self.part(self.layout.b_sums);
            if needs_sums {
                sum_panels::<D>(panels, columns.length, words, sums);
            }
            self.fill_terms::<D>(columns, needs_sums.then_some(sums.cast_const()));
        }
        Right { panels, narrow: false }
    }

    #[inline(always)]
    unsafe fn multiply_strip<D: Arithmetic>(&self, a: Rows, rows: Span, b: Right) {
        let Self { call, depth, .. } = *self;
        let choose = |columns: usize| {
            let vectors = columns.div_ceil(D::LANES);
            if const { D::WIDENS } && b.narrow {
                kernel::<D, true>(rows.length, vectors)
            } else {
                kernel::<D, false>(rows.length, vectors)
            }
        };
        let whole_tile = choose(D::TILE_COLUMNS);
        let sums_are_results = !D::INTEGER || (call.integer_result && !D::UNSIGNED_B);
        let results = call.c.cast::<i32>().skip((self.matrix * call.m + rows.start) * call.n);
        let mut panel = b.panels.start.cast_const();
        for patch in self.columns.pieces(PATCH_COLUMNS) {
            let in_place = sums_are_results && patch.length.is_multiple_of(D::LANES);
            let mut tile = Tile {
                a,
                panel,
                words: depth.length.div_ceil(D::CODES),
                sums: if in_place { results.at(patch.start) } else { self.part(self.layout.sums) },
                sums_stride: if in_place { call.n } else { PATCH_COLUMNS },
                accumulate: in_place && depth.start > 0,
            };
            for columns in patch.pieces(D::TILE_COLUMNS) {
                for row in 0..rows.length {
                    for column in (0..D::TILE_COLUMNS).step_by(16) {
                        quad::prefetch(results.at(row * call.n + columns.start + column).cast());
                    }
                }
                let multiply = if columns.length == D::TILE_COLUMNS {
                    whole_tile
                } else {
                    choose(columns.length)
                };
                multiply(&tile);
                tile.panel = tile.panel.wrapping_add(b.panels.stride);
                tile.sums = tile.sums.wrapping_add(D::TILE_COLUMNS);
            }
            panel = tile.panel;
            if !in_place {
                self.finish::<D>(a, rows, patch);
            }
        }
    }

    #[inline(always)]
    unsafe fn multiply_directly<D: Arithmetic>(&self) {
        let Self { call, rows, depth, .. } = *self;
        let a = self.pack_a::<D>(rows);
        // One more row of a, all ones, gives the sums of b.
        let needs_sums = D::INTEGER && !call.a.offsets.is_null();
        let words = depth.length.div_ceil(D::CODES * D::LANES) * D::LANES;
        if needs_sums {
            std::slice::from_raw_parts_mut(a.skip(rows.length).words, words).fill(D::ONES);
        }
        let sums = self.part::<i32>(self.layout.sums);
        for columns in self.columns.pieces(PATCH_COLUMNS) {
            let b =
                call.right().window(self.matrix, columns, depth, self.part(self.layout.staging));
            direct::multiply::<D>(
                a,
                rows.length + usize::from(needs_sums),
                &b,
                sums,
                PATCH_COLUMNS,
            );
            let b_sums = sums.add(rows.length * PATCH_COLUMNS);
            if needs_sums {
                (0..columns.length)
                    .for_each(|i| *b_sums.add(i) -= D::BIAS * (words * D::CODES) as i32);
            }
            self.fill_terms::<D>(columns, needs_sums.then_some(b_sums.cast_const()));
            self.finish::<D>(a, rows, columns);
        }
    }

    #[inline(always)]
    unsafe fn finish<D: Arithmetic>(&self, a: Rows, rows: Span, columns: Span) {
        let patch = Patch {
            sums: self.part(self.layout.sums),
            sums_stride: PATCH_COLUMNS,
            rows: Span { start: self.matrix * self.call.m + rows.start, ..rows },
            columns,
            a_sums: a.sums,
            terms: self.terms().skip(columns.start - self.columns.start),
            accumulate: self.depth.start > 0,
        };
        finish::<D, D::Simd>(self.call, &patch);
    }
}
