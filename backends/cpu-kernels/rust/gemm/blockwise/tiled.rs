//! Many rows: a is packed once, and each task takes a few panels of b through it.
use super::pass::{Pass, RUN, run_of, sum_of};
use crate::gemm::arithmetic::{Arithmetic, BLOCK_WORDS};
use crate::gemm::call::Gemm;
use crate::gemm::finish::merge;
use crate::gemm::pack::pack_b;
use crate::gemm::packed::Panels;
use crate::gemm::window::Span;
use crate::simd::Simd;
use crate::simd::dot::Float;
use crate::simd::steps::{opaque, repeat_steps};
use crate::{Context, Ptr, Result};

/// The columns of a task: whole panels at every level.
const COLUMNS: usize = 64;
/// A task with fewer strips would spend too much of its time packing b.
const LEAST_STRIPS: usize = 8;
const MOST_RUNS: usize = 4 * BLOCK_WORDS / RUN;

/// What follows the words of each run of a packed row. A strip is `[run][row][words and terms]`.
#[repr(C)]
struct Terms {
    /// Undoes what the biased codes of b add to the run's sums.
    bias: i32,
    scale: f32,
    /// The sum of its values, which meets b's offsets.
    total: f32,
}

const fn run_words<D: Arithmetic>() -> usize {
    RUN / D::CODES
}

const fn row_stride<D: Arithmetic>() -> usize {
    run_words::<D>() + size_of::<Terms>() / 4
}

const fn run_stride<D: Arithmetic>() -> usize {
    D::TILE_ROWS * row_stride::<D>()
}

#[repr(C)]
struct Room {
    /// A tile's results, as `[row][column]`.
    results: [f32; 6 * COLUMNS],
    /// Those of b, as `[run][column]`.
    scales: [[f32; COLUMNS]; MOST_RUNS],
    offsets: [[f32; COLUMNS]; MOST_RUNS],
}

pub unsafe fn multiply<D: Arithmetic>(pass: &Pass, context: &mut Context) -> Result {
    let &Gemm { m, n, k, .. } = pass.call;
    let (strips, strip_words) = (m.div_ceil(D::TILE_ROWS), k / RUN * run_stride::<D>());
    let [a] = context.workspace([4 * strips as u64 * strip_words as u64])?.map(Ptr::cast::<i32>);
    let tasks = pass.tasks::<D>(context.threads());

    let share = strips.div_ceil(tasks);
    context.parallel::<D::Simd>(
        strips.div_ceil(share),
        pass.staging_bytes(),
        #[inline(always)]
        |task, worker| {
            let rows = Span::first(m).piece(task, share * D::TILE_ROWS);
            for row in rows.start..rows.end() {
                let at = row / D::TILE_ROWS * strip_words + row % D::TILE_ROWS * row_stride::<D>();
                pack_row::<D>(pass, row, worker.scratch.at(0), a.at(at));
            }
        },
    )?;

    let across = n.div_ceil(COLUMNS);
    let share = strips.div_ceil(tasks.div_ceil(across)).max(LEAST_STRIPS);
    let (blocks, depth) = (across * strips.div_ceil(share), BLOCK_WORDS * D::CODES);
    let in_task = if tasks == 1 { blocks } else { 1 };
    let staging_at = size_of::<Room>() + Panels::bytes_for::<D>(COLUMNS, BLOCK_WORDS);
    context.parallel::<D::Simd>(
        blocks / in_task,
        (staging_at + pass.call.right().staging_bytes::<D>(COLUMNS, depth)) as u64,
        #[inline(always)]
        |task, worker| {
            let (room, staging) = (worker.scratch.cast::<Room>(), worker.scratch.at(staging_at));
            let start = worker.scratch.at(size_of::<Room>());
            let panels = Panels { start, stride: Panels::stride_for::<D>(BLOCK_WORDS) };
            for block in task * in_task..(task + 1) * in_task {
                let columns = Span::first(n).piece(block % across, COLUMNS);
                let rows = Span::first(m).piece(block / across, share * D::TILE_ROWS);
                for depth in Span::first(k).pieces(depth) {
                    pack_b::<D>(&pass.call.right(), pass.matrix, (columns, depth), staging, panels);
                    gather_scales(pass, (columns, depth), &mut *room.at(0));
                    for strip in rows.pieces(D::TILE_ROWS) {
                        let skipped = depth.start / RUN * run_stride::<D>();
                        let a = a.at(strip.start / D::TILE_ROWS * strip_words + skipped);
                        multiply_strip::<D>(pass, (a, panels), [strip, columns, depth], room.at(0));
                    }
                }
            }
        },
    )
}

#[inline(always)]
unsafe fn pack_row<D: Arithmetic>(pass: &Pass, row: usize, staging: *mut u8, to: *mut i32) {
    let window = pass.a_codes::<D>(row, staging);
    for (run, scale) in pass.a_scales(row).enumerate() {
        let (codes, to) = (run_of(&window, run), to.add(run * run_stride::<D>()));
        if D::WIDENS {
            *to.cast() = codes.map(i16::from);
        } else {
            *to.cast() = codes;
        }
        let sum = sum_of(codes);
        let terms = Terms { bias: -D::BIAS * sum, scale, total: scale * sum as f32 };
        *to.add(run_words::<D>()).cast() = terms;
    }
}

/// Columns past the last get zeros.
#[inline(always)]
unsafe fn gather_scales(pass: &Pass, (columns, depth): (Span, Span), room: &mut Room) {
    let blocks = pass.call.right().blocks;
    for (from, to) in [(blocks.scales, &mut room.scales), (blocks.offsets, &mut room.offsets)] {
        if from.is_null() {
            continue;
        }
        let runs = &mut to[..depth.length / RUN];
        runs.iter_mut().for_each(|run| run[columns.length..].fill(0.0));
        for column in 0..columns.length {
            let indices = blocks.indices(pass.b_start(columns.start + column) + depth.start, RUN);
            for (run, index) in runs.iter_mut().zip(indices) {
                run[column] = *from.at(index);
            }
        }
    }
}

#[inline(always)]
unsafe fn multiply_strip<D: Arithmetic>(
    pass: &Pass,
    (a, panels): (*const i32, Panels),
    [rows, columns, depth]: [Span; 3],
    room: *mut Room,
) {
    let results = (&raw mut (*room).results).cast::<f32>();
    for panel in Span::first(columns.length).pieces(D::TILE_COLUMNS) {
        let tile = Tile {
            a,
            panel: panels.at::<D>(panel.start, 0).cast(),
            runs: depth.length / RUN,
            scales: (&raw const (*room).scales).cast::<f32>().add(panel.start),
            offsets: (!pass.call.b.offsets.is_null())
                .then_some((&raw const (*room).offsets).cast::<f32>().add(panel.start)),
            results,
        };
        match rows.length {
            6 if const { D::TILE_ROWS >= 6 } => tile.multiply::<D, 6>(),
            5 if const { D::TILE_ROWS >= 5 } => tile.multiply::<D, 5>(),
            4 => tile.multiply::<D, 4>(),
            3 => tile.multiply::<D, 3>(),
            2 => tile.multiply::<D, 2>(),
            _ => tile.multiply::<D, 1>(),
        }
        for row in 0..rows.length {
            let from = results.add(row * COLUMNS).cast();
            let to = pass.result(rows.start + row).at(columns.start + panel.start).cast();
            let adds = pass.of_offsets || depth.start > 0;
            merge::<Float<D::Simd>, D::Simd>(from, to, panel.length, adds);
        }
    }
}

/// A strip times a whole panel. The integer sums fill the registers, so results build up in memory.
#[derive(Clone, Copy)]
struct Tile {
    a: *const i32,
    panel: *const i32,
    runs: usize,
    scales: *const f32,
    offsets: Option<*const f32>,
    results: *mut f32,
}

impl Tile {
    unsafe fn multiply<D: Arithmetic, const ROWS: usize>(&self) {
        D::Simd::vectorize(
            #[inline(always)]
            || {
                let mut tile = *self;
                tile.start_from_offsets::<D, D::Simd, ROWS>();
                for _ in 0..tile.runs {
                    tile.add_run::<D, D::Simd, ROWS>();
                    tile.a = opaque(tile.a.add(run_stride::<D>()));
                    tile.panel = opaque(tile.panel.add(run_words::<D>() * D::TILE_COLUMNS));
                    tile.scales = opaque(tile.scales.add(COLUMNS));
                    // Otherwise the compiler keeps copies of the results, and spills them.
                    tile.results = opaque(tile.results).cast_mut();
                }
            },
        )
    }

    #[inline(always)]
    unsafe fn terms<D: Arithmetic>(&self, run: usize, row: usize) -> &Terms {
        &*self.a.add(run * run_stride::<D>() + row * row_stride::<D>() + run_words::<D>()).cast()
    }

    #[inline(always)]
    unsafe fn start_from_offsets<D: Arithmetic<Simd = S>, S: Simd, const ROWS: usize>(&self) {
        let mut sums = [[S::zero(); 4]; ROWS];
        if let Some(offsets) = self.offsets {
            for run in 0..self.runs {
                for (row, sums) in sums.iter_mut().enumerate() {
                    let total = S::splat(self.terms::<D>(run, row).total);
                    for (i, sum) in sums[..D::TILE_VECTORS].iter_mut().enumerate() {
                        let offsets = S::load(offsets.add(run * COLUMNS + i * S::LANES));
                        *sum = S::mul_add(total, offsets, *sum);
                    }
                }
            }
        }
        for (row, sums) in sums.iter().enumerate() {
            for (i, &sum) in sums[..D::TILE_VECTORS].iter().enumerate() {
                S::store(self.results.add(row * COLUMNS + i * S::LANES), sum);
            }
        }
    }

    /// One run of any codes fits short sums.
    #[inline(always)]
    unsafe fn add_run<D: Arithmetic<Simd = S>, S: Simd, const ROWS: usize>(&self) {
        let mut sums = [[D::zeros(); 4]; ROWS];
        if D::UNSIGNED_B && !D::SHORT_SUMS {
            for (row, sums) in sums.iter_mut().enumerate() {
                *sums = [S::splat_i(self.terms::<D>(0, row).bias); 4];
            }
        }
        // With an end that it can see, the compiler would unroll all steps and spill their words.
        repeat_steps(
            (self.a..opaque(self.a.add(run_words::<D>())), 1),
            (self.panel, D::TILE_COLUMNS),
            #[inline(always)]
            |a, panel| {
                let mut b = [D::zeros(); 4];
                for (i, b) in b[..D::TILE_VECTORS].iter_mut().enumerate() {
                    *b = S::load_i(panel.add(i * S::LANES));
                }
                for (row, sums) in sums.iter_mut().enumerate() {
                    let a = a.add(row * row_stride::<D>());
                    for (sum, &b) in sums[..D::TILE_VECTORS].iter_mut().zip(&b) {
                        *sum = match D::SHORT_SUMS {
                            true => D::dot_short(*sum, S::splat_i(*a), b),
                            false => D::dot_word(*sum, a, b),
                        };
                    }
                }
            },
        );
        let mut scales = [S::zero(); 4];
        for (i, scales) in scales[..D::TILE_VECTORS].iter_mut().enumerate() {
            *scales = S::load(self.scales.add(i * S::LANES));
        }
        // Indices that are not constants would move the sums to memory.
        macro_rules! rows {
            ($($row:literal)*) => {$(
                if let Some(sums) = sums.get($row) {
                    let &Terms { bias, scale, .. } = self.terms::<D>(0, $row);
                    let bias = S::splat_i(if D::SHORT_SUMS { bias } else { 0 });
                    for (i, &sum) in sums[..D::TILE_VECTORS].iter().enumerate() {
                        let exact = S::to_f32(S::add_i(D::widen_sums(sum), bias));
                        let to = self.results.add($row * COLUMNS + i * S::LANES);
                        S::store(to, S::mul_add(S::mul(exact, scales[i]), S::splat(scale), S::load(to)));
                    }
                }
            )*};
        }
        rows!(0 1 2 3 4 5);
    }
}
