//! The layout of a thread's scratch memory.
use super::arithmetic::Arithmetic;
use super::call::{Gemm, Layout};
use super::finish::ColumnTerms;
use super::operand::Operand;
use super::packed::{Panels, ROW_GROUP};
use super::plan::{Left, MANY_ROWS, MOST_DIRECT_ROWS, Plan, Route};

/// The width of the buffer for sums that cannot be written in place.
pub const BUFFER_COLUMNS: usize = 64;

/// The rows of b that the direct route takes at one time. Staged floats would soon leave the L1 cache.
pub fn direct_columns<D: Arithmetic>(b: &Operand) -> usize {
    if D::F32 && b.is_staged::<D>() { 4 } else { BUFFER_COLUMNS }
}

/// The rows of a that are packed at one time.
pub fn chunk_rows<D: Arithmetic>(call: &Gemm, plan: &Plan) -> usize {
    if matches!(plan.route, Route::Prepacked | Route::Direct) {
        return call.m;
    }
    let whole_groups =
        ROW_GROUP * D::TILE_ROWS / if D::TILE_ROWS.is_multiple_of(2) { 2 } else { 1 };
    // A transposed a is read in runs as long as the chunk.
    const LONG_CHUNK: usize = 128;
    match call.a.layout {
        Layout::Transposed if plan.left == Left::Shared && call.m >= MANY_ROWS => LONG_CHUNK,
        Layout::Transposed => whole_groups,
        _ => 2 * D::TILE_ROWS,
    }
}

/// Where each part starts.
#[derive(Clone, Copy)]
pub struct Scratch {
    pub buffer: usize,
    pub a_words: usize,
    pub a_sums: usize,
    pub b_sums: usize,
    pub terms: usize,
    pub panels: usize,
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
        let direct = plan.route == Route::Direct;
        let spare_row = usize::from(direct);
        let chunk =
            (chunk_rows::<D>(call, plan).min(call.m) + spare_row).next_multiple_of(ROW_GROUP);
        let panel_columns =
            if plan.route == Route::Cached { plan.columns } else { D::TILE_COLUMNS };
        let staged_columns = if direct { direct_columns::<D>(&call.right()) } else { plan.columns };
        let a_staging = call.left().staging_bytes::<D>(chunk, plan.depth);
        Self {
            buffer: part(4 * BUFFER_COLUMNS * D::TILE_ROWS.max(MOST_DIRECT_ROWS + 1)),
            a_words: part(if plan.left == Left::Private { 4 * chunk * plan.stride } else { 0 }),
            a_sums: part(4 * plan.rows),
            b_sums: part(4 * plan.columns),
            terms: part(4 * plan.columns * ColumnTerms::LISTS),
            panels: part(Panels::bytes_for::<D>(panel_columns, plan.depth / D::CODES)),
            staging: part(
                a_staging.max(call.right().staging_bytes::<D>(staged_columns, plan.depth)),
            ),
            bytes,
        }
    }
}
