//! Products of narrow codes that are faster in a form of their own, at levels that have one. Both
//! sides are packed as usual, and then recoded in runs of [`RUN`] codes.
#[cfg(target_arch = "x86_64")]
mod lookup;
#[cfg(target_arch = "wasm32")]
mod paired;

#[cfg(target_arch = "x86_64")]
pub use lookup::Lookup;
#[cfg(target_arch = "wasm32")]
pub use paired::Paired;

use super::arithmetic::Arithmetic;
use super::call::{Gemm, Layout};
use super::finish::{ColumnTerms, Patch, finish};
use super::pack::{pack_b, pack_rows, sum_panels};
use super::packed::{Panels, ROW_GROUP, Rows};
use super::window::Span;
use crate::simd::dot::{Dot, Words};
use crate::simd::{Simd, quad};
use crate::{Context, Ptr, Result};

const RUN: usize = 32;
/// The rows of a tile.
const STRIP: usize = 4;
/// The codes in one step along the summed axis.
const DEPTH: usize = 1024;
const MOST_ROWS: usize = 512;
const MOST_COLUMNS: usize = 1024;
/// Rows of a that are unpacked together. A transposed a is read in runs of this length.
const CHUNK: usize = 4 * ROW_GROUP;
const ROW_STRIDE: usize = DEPTH / 2 + 16;
/// Vector multiply-adds that are worth handing to another thread.
const TASK_COST: usize = 1 << 19;

pub trait Recoding {
    /// How each side is packed.
    type A: Arithmetic;
    type B: Arithmetic<Simd = <Self::A as Dot>::Simd>;
    /// One run of each row of a strip.
    type Run;

    /// The widest codes in b. Those in a have at most four bits.
    const B_BITS: usize;
    /// So many columns of b stay in the second-level cache.
    const COLUMNS: usize;
    /// Smaller products would not repay recoding.
    const LEAST_ROWS: usize;
    const LEAST_COLUMNS: usize;

    /// The rows end in zeros, up to a whole run.
    unsafe fn recode_a(rows: [*const i32; STRIP], runs: &mut [Self::Run]);

    /// In place. The panel has room for whole runs, but holds only `words`.
    unsafe fn recode_b(_panel: *mut u8, _words: usize) {}

    /// Gives `store(row, vector, sums)` each part of a tile.
    unsafe fn tile(
        runs: &[Self::Run],
        panel: *const u8,
        store: impl Fn(usize, usize, Words<Self::A>),
    );
}

#[repr(C)]
struct Room<Run> {
    runs: [Run; DEPTH / RUN],
    a_words: [i32; CHUNK * ROW_STRIDE],
    a_sums: [i32; MOST_ROWS],
    b_sums: [i32; MOST_COLUMNS],
    terms: [f32; ColumnTerms::LISTS * MOST_COLUMNS],
    /// A chunk of a is more than [`pack_b`] ever unpacks.
    staging: [u8; (CHUNK + 1) * DEPTH],
}

type Level<R> = <<R as Recoding>::A as Dot>::Simd;

pub fn suits<R: Recoding>(&Gemm { m, n, k, a, b, .. }: &Gemm) -> bool {
    /// A longer axis could overflow.
    const MOST_DEPTH: usize = 1 << 24;
    let narrow = a.bits <= 4 && b.bits <= R::B_BITS && b.layout != Layout::Prepacked;
    narrow && m >= R::LEAST_ROWS && n >= R::LEAST_COLUMNS && (2 * RUN..MOST_DEPTH).contains(&k)
}

pub unsafe fn multiply<R: Recoding>(call: &Gemm, context: &mut Context) -> Result {
    let Gemm { batch, m, n, k, .. } = *call;
    let cost = m.saturating_mul(n / R::A::LANES).saturating_mul(k);
    let feeders = (cost / TASK_COST).clamp(1, context.threads().div_ceil(batch));
    let across = n.div_ceil(R::COLUMNS);
    let down = m.div_ceil(MOST_ROWS).max(feeders.div_ceil(across));
    let rows = m.div_ceil(down).next_multiple_of(ROW_GROUP);
    let columns = n.div_ceil(across).next_multiple_of(R::B::TILE_COLUMNS.max(ROW_GROUP));
    let (down, across) = (m.div_ceil(rows), n.div_ceil(columns));
    let words = R::B::depth_of(DEPTH) / R::B::CODES;
    let panel_bytes = Panels::bytes_for::<R::B>(columns, words);
    let scratch_bytes = panel_bytes + size_of::<Room<R::Run>>();
    context.parallel::<Level<R>>(batch * down * across, scratch_bytes as u64, |index, worker| {
        let block = Block {
            call,
            matrix: index / (down * across),
            rows: Span::first(m).piece(index / across % down, rows),
            columns: Span::first(n).piece(index % across, columns),
            panels: Panels {
                start: worker.scratch.at(0),
                stride: Panels::stride_for::<R::B>(words),
            },
        };
        for depth in Span::first(k).pieces(DEPTH) {
            block.add::<R>(depth, &mut *worker.scratch.at(panel_bytes).cast());
        }
    })
}

struct Block<'a> {
    call: &'a Gemm,
    matrix: usize,
    rows: Span,
    columns: Span,
    panels: Panels,
}

impl Block<'_> {
    /// Adds the sums over a part of the axis, and after the last part makes results of them.
    unsafe fn add<R: Recoding>(&self, depth: Span, room: &mut Room<R::Run>) {
        let Self { call, matrix, rows, columns, panels } = *self;
        let terms = self.prepare_b::<R>(depth, room);
        for chunk in rows.pieces(CHUNK) {
            let packed = self.pack_a::<R>(chunk, depth, room);
            let runs = &mut room.runs[..depth.length.div_ceil(RUN)];
            for strip in chunk.pieces(STRIP) {
                let a = packed.skip(strip.start - chunk.start);
                // Past the last row that row is repeated.
                let lines =
                    std::array::from_fn(|row| a.skip(row.min(strip.length - 1)).words.cast_const());
                R::recode_a(lines, runs);
                let rows = Span { start: matrix * call.m + strip.start, ..strip };
                for (index, columns) in columns.pieces(R::B::TILE_COLUMNS).enumerate() {
                    let place = Place {
                        start: call.c.skip(rows.start * call.n + columns.start),
                        stride: call.n,
                        rows: rows.length,
                        columns: columns.length,
                        continues: depth.start > 0,
                    };
                    place.add_tile::<R, Level<R>>(runs, panels.start.add(index * panels.stride));
                }
                if depth.end() == call.k && !call.integer_result {
                    let sums = call.c.at(0).cast();
                    let patch =
                        Patch { sums, rows, columns, a_sums: a.sums, terms, accumulate: false };
                    finish::<R::B, Level<R>>(call, &patch);
                }
            }
        }
    }

    unsafe fn pack_a<R: Recoding>(
        &self,
        chunk: Span,
        depth: Span,
        room: &mut Room<R::Run>,
    ) -> Rows {
        let sums = room.a_sums.as_mut_ptr().add(chunk.start - self.rows.start);
        let a = Rows { words: room.a_words.as_mut_ptr(), stride: ROW_STRIDE, sums };
        let window =
            self.call.left().window::<R::A>(self.matrix, chunk, depth, room.staging.as_mut_ptr());
        pack_rows::<R::A>(&window, a, depth.start > 0);
        let words = depth.length.div_ceil(R::A::CODES);
        let missing = depth.length.next_multiple_of(RUN) / R::A::CODES - words;
        for row in (0..chunk.length).filter(|_| missing > 0) {
            a.skip(row).words.add(words).write_bytes(0, missing);
        }
        a
    }

    unsafe fn prepare_b<R: Recoding>(&self, depth: Span, room: &mut Room<R::Run>) -> ColumnTerms {
        let Self { call, matrix, columns, panels, .. } = *self;
        let values =
            Span { start: R::B::depth_of(depth.start), length: R::B::depth_of(depth.length) };
        let words = values.length.div_ceil(R::B::CODES);
        pack_b::<R::B>(&call.right(), matrix, (columns, values), room.staging.as_mut_ptr(), panels);
        let b_sums = (!call.a.offsets.is_null()).then_some(room.b_sums.as_mut_ptr());
        if let Some(sums) = b_sums {
            sum_panels::<R::B>(panels, columns.length, words, sums, depth.start > 0);
        }
        for panel in 0..columns.length.div_ceil(R::B::TILE_COLUMNS) {
            R::recode_b(panels.start.add(panel * panels.stride), words);
        }
        let terms = ColumnTerms::new(room.terms.as_mut_ptr(), MOST_COLUMNS);
        let columns = Span { start: matrix * call.n + columns.start, ..columns };
        Level::<R>::vectorize(
            #[inline(always)]
            || {
                terms.fill::<Level<R>>(
                    &call.b,
                    columns,
                    call.k,
                    b_sums.map(|sums| sums.cast_const()),
                )
            },
        );
        terms
    }
}

/// The part of a tile that lies in the result, where its sums build up.
#[derive(Clone, Copy)]
struct Place {
    start: Ptr<f32>,
    stride: usize,
    rows: usize,
    columns: usize,
    continues: bool,
}

impl Place {
    unsafe fn add_tile<R: Recoding<A: Dot<Simd = S>>, S: Simd>(
        self,
        runs: &[R::Run],
        panel: *const u8,
    ) {
        let Self { start, stride, rows, columns, continues } = self;
        S::vectorize(
            #[inline(always)]
            move || {
                let at = |row: usize, vector: usize| start.at(row * stride + vector * S::LANES);
                for row in 0..STRIP {
                    (0..R::B::TILE_VECTORS)
                        .for_each(|vector| quad::prefetch(at(row, vector).cast()));
                }
                R::tile(
                    runs,
                    panel,
                    #[inline(always)]
                    |row, vector, sums| {
                        let (to, lanes) =
                            (at(row, vector), columns.saturating_sub(vector * S::LANES));
                        if row < rows && lanes >= S::LANES {
                            let before =
                                if continues { S::load_i(to.cast()) } else { S::splat_i(0) };
                            S::store_i(to.cast(), S::add_i(before, sums));
                        } else if row < rows && lanes > 0 {
                            let before =
                                if continues { S::load_partial(to, lanes) } else { S::zero() };
                            S::store_partial(
                                to,
                                S::from_bits(S::add_i(S::to_bits(before), sums)),
                                lanes,
                            );
                        }
                    },
                )
            },
        )
    }
}
