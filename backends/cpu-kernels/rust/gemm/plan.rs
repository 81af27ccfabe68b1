//! How a product is cut into blocks. The route and the depth decide the order of f32 sums, so they
//! follow from the call alone; only rows and columns are cut by the number of threads.
use super::arithmetic::{Arithmetic, BLOCK_WORDS, PACKED_STRIDE};
use super::call::{Gemm, Layout};
use super::clipped::clipped_stride;
use super::packed::ROW_GROUP;

/// Vector multiply-adds that are worth handing to another thread.
const TASK_COST: u64 = 40_000;
/// Spare tasks let fast threads make up for slow ones.
const TASKS_PER_THREAD: usize = 8;
/// Blocks narrower than this spend much of their time packing, and only serve to feed threads.
const GOOD_EXTENT: usize = 128;
/// A block this wide can afford to pack its own rows of a.
const SELF_SUFFICIENT_COLUMNS: usize = 384;
/// For a b that is read once, and so need not fit a cache.
const UNCACHED_COLUMNS: usize = 512;
const MOST_COLUMNS: usize = 2048;
/// The most rows in a block, and the most that are packed for all threads at once.
const MOST_ROWS: usize = 2064;
/// The longest sum of products of -128 and -128 that fits i32.
const MOST_EXACT_DEPTH: usize = 131_071;

pub const MOST_DIRECT_ROWS: usize = 16;
const MOST_SWEPT_ROWS: usize = 16;
/// A transposed b of this many values fits the L1 cache, so that packing gains nothing.
const SMALL_B: usize = 8192;
/// Lines of a transposed b that are longer than this lie too far apart to be read in short runs.
const SHORT_LINE_BYTES: usize = 1024;

/// Blocks that follow each other down a column share its packed b, so they can be this short.
const SHORT_BLOCK_STRIPS: usize = 8;

/// With fewer rows, a step along the summed axis is too little work to make all threads meet after it.
const LEAST_ROUND_ROWS: usize = 256;
/// A transposed a of this many rows is worth packing once for all blocks.
pub const MANY_ROWS: usize = 512;

const MOST_PREPACKED_ROWS: usize = 96;

/// How a block goes through its part of b.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Route {
    /// It is packed, stays in the L2 cache, and strips of a pass over it.
    Cached,
    /// It is packed a panel at a time. Each meets all rows of a, which stay in the L2 cache, while
    /// the next one arrives.
    Streamed,
    /// The same, with panels that are packed already.
    Prepacked,
    /// It is rows, and is read where it lies with vectors along the summed axis.
    Direct,
    /// It is transposed f32, which tiles can read where it lies.
    Swept,
}

/// Where blocks find their rows of a.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Left {
    InPlace,
    /// Each block packs its own, a few at a time.
    Private,
    /// They are packed once, before the blocks that use them start.
    Shared,
}

#[derive(Clone, Copy)]
pub struct Plan {
    pub route: Route,
    pub left: Left,
    /// Whether all blocks take each step along the summed axis before any takes the next.
    pub in_rounds: bool,
    /// The whole summed axis, in values.
    pub k: usize,
    /// The words whose products fit short sums.
    pub run: usize,
    /// The extents of a block, with `depth` in values.
    pub rows: usize,
    pub columns: usize,
    pub depth: usize,
    /// The depth that is summed before scales apply.
    pub segment: usize,
    /// The rows that are cut into blocks at one time.
    pub slab_rows: usize,
    /// Words between packed rows of a.
    pub stride: usize,
    /// The most tasks that the work is worth.
    pub tasks: usize,
}

/// The size of the fewest equal pieces of at most `most`, rounded up to a `multiple`.
fn even_piece(total: usize, most: usize, multiple: usize) -> usize {
    total.div_ceil(total.div_ceil(most)).next_multiple_of(multiple)
}

/// Streaming hides the wait for a b that is too large for the cache. Each step passes over the sums
/// down their columns, which is slow unless they are smaller than its part of b. Rows that tiles could
/// read `in_place` lose more than they gain once they take half of the cache.
fn suits_streaming<D: Arithmetic>(&Gemm { m, n, k, .. }: &Gemm, in_place: bool) -> bool {
    let (all_words, cached_words) = (k.div_ceil(D::CODES), D::BLOCK_BYTES / 4);
    let words = even_piece(all_words, BLOCK_WORDS, 16);
    let most_rows = if in_place { words.min(cached_words / 2 / words) } else { words };
    D::STREAMS && m <= most_rows && n > cached_words / all_words
}

impl Plan {
    pub fn new<D: Arithmetic>(call: &Gemm, threads: usize) -> Self {
        let &Gemm { batch, m, n, a, b, .. } = call;
        let k = D::depth_of(call.k);
        let all_words = k.div_ceil(D::CODES);
        let (stages_a, stages_b) = (call.left().is_staged::<D>(), call.right().is_staged::<D>());
        let (fields, sweepable) = (call.right().fields::<D>(), D::F32 && !stages_b);
        let a_is_words =
            !D::INTEGER && !stages_a && a.layout == Layout::Rows && k.is_multiple_of(D::CODES);
        let route = match b.layout {
            Layout::Prepacked if m <= MOST_PREPACKED_ROWS => Route::Prepacked,
            Layout::Rows if m <= MOST_DIRECT_ROWS && all_words >= 4 * D::LANES => Route::Direct,
            Layout::Transposed if sweepable && (m <= MOST_SWEPT_ROWS || n * k <= SMALL_B) => {
                Route::Swept
            }
            Layout::Rows if suits_streaming::<D>(call, a_is_words) => Route::Streamed,
            _ => Route::Cached,
        };
        let (direct, streamed) = (route == Route::Direct, route == Route::Streamed);
        // With few rows the time goes to reading b, which is fastest in long runs.
        let long_lines = b.layout == Layout::Transposed && n * D::VALUE_BYTES > SHORT_LINE_BYTES;
        let most_words = match route {
            Route::Direct => {
                if m <= 4 && !(D::F32 && stages_b && fields == 1) {
                    8 * BLOCK_WORDS
                } else {
                    2 * BLOCK_WORDS
                }
            }
            _ if long_lines => (2 * m.min(BLOCK_WORDS).next_power_of_two()).clamp(16, BLOCK_WORDS),
            _ => BLOCK_WORDS,
        };
        let words = even_piece(all_words, most_words, 16);
        let column_step = D::TILE_COLUMNS.max(ROW_GROUP);
        let cached_lines = D::BLOCK_BYTES / 4 / words;
        let cached_columns = cached_lines.min(MOST_COLUMNS) / column_step * column_step;
        let (most_rows, most_columns) = match route {
            Route::Cached | Route::Swept => (MOST_ROWS, cached_columns),
            Route::Streamed => (cached_lines.min(MOST_ROWS), MOST_COLUMNS),
            Route::Direct | Route::Prepacked => (MOST_ROWS, UNCACHED_COLUMNS),
        };

        let transposes_often = route == Route::Cached
            && a.layout == Layout::Transposed
            && n > most_columns
            && m >= MANY_ROWS;
        let left = if streamed {
            // These rows must stay in the cache, where their own stride may make them collide.
            Left::Shared
        } else if a_is_words && D::ANY_STRIDE && !direct {
            Left::InPlace
        } else if most_columns >= n.min(SELF_SUFFICIENT_COLUMNS) && !transposes_often {
            Left::Private
        } else {
            Left::Shared
        };
        let shared = left == Left::Shared;
        let slab_rows = if shared { even_piece(m, most_rows, 1) } else { m };
        let (matrices, round_words) = if shared { (1, words) } else { (batch, all_words) };

        // Bringing in a word of b takes about as long as using it for this many rows.
        const LOAD_ROWS: usize = 8;
        let cost = [matrices, slab_rows + LOAD_ROWS, n.div_ceil(D::LANES), round_words + LOAD_ROWS]
            .iter()
            .fold(1u64, |cost, &factor| cost.saturating_mul(factor as u64));
        let tasks = if threads == 1 { 1 } else { (cost / TASK_COST).clamp(1, 1 << 20) as usize };

        // Narrower blocks repeat no packing, unless each packs its own a.
        let column_weight = if left == Left::Private { 1 } else { 16 };
        let (mut down, mut across) = (slab_rows.div_ceil(MOST_ROWS), n.div_ceil(most_columns));
        // Rows that change hands take their results from cache to cache, which a quick product feels.
        let quick = tasks < threads * TASKS_PER_THREAD;
        let short_rows = (SHORT_BLOCK_STRIPS * D::TILE_ROWS).next_multiple_of(ROW_GROUP);
        let short_blocks = route == Route::Cached
            && !quick
            && slab_rows >= if words < all_words { LEAST_ROUND_ROWS } else { 2 * short_rows }
            && matrices < threads * TASKS_PER_THREAD;
        let few_suffice = quick || short_blocks || most_words < BLOCK_WORDS;
        let wanted = if few_suffice { threads } else { threads * TASKS_PER_THREAD };
        while matrices * down * across < tasks.min(wanted) {
            let (rows, columns) = (slab_rows / (down + 1), n / (across + 1));
            let fed = (matrices * down * across).is_multiple_of(threads);
            let least = |step| if fed { GOOD_EXTENT } else { step };
            let may_cut_rows = rows >= least(2 * D::TILE_ROWS);
            let may_cut_columns =
                columns * column_weight.min(2) >= least(0) && columns >= column_step;
            match (may_cut_rows, may_cut_columns) {
                (true, true) if rows > columns * column_weight => down += 1,
                (_, true) => across += 1,
                (true, false) => down += 1,
                (false, false) => break,
            }
        }
        let rows = slab_rows.div_ceil(down).next_multiple_of(D::TILE_ROWS);
        let depth = words * D::CODES;
        let overflows = D::INTEGER && !D::COUNTS_BITS && k > MOST_EXACT_DEPTH;
        Self {
            route,
            left,
            in_rounds: shared || short_blocks,
            k,
            run: D::short_run(a.bits),
            rows: if short_blocks { rows.min(short_rows) } else { rows },
            columns: n.div_ceil(across).next_multiple_of(if streamed && quick {
                ROW_GROUP
            } else {
                column_step
            }),
            depth,
            segment: if overflows { MOST_EXACT_DEPTH / depth * depth } else { k },
            slab_rows,
            stride: if D::CLIPS_A {
                clipped_stride(words)
            } else if D::TAKES_PAIRS {
                (words + 16) | 16
            } else if direct {
                words.next_multiple_of(fields * D::LANES) | 16
            } else if D::ANY_STRIDE {
                words | 16
            } else {
                PACKED_STRIDE
            },
            tasks,
        }
    }
}
