use crate::arguments::List;
use crate::program::folds::{Matrices, Reduction, Terms};
use crate::program::{Machine, NO_DESTINATIONS, OUTPUTS, Program, TILE};
use crate::stream::{Lanes, Order, SMALLEST_TASK, in_parallel, pieces, task_length};
use crate::{Context, Ptr, Result};

/// The tiles whose sums are added one after another in f32. Such a run of rows is a *band*.
const BAND_TILES: usize = 64;

arguments! {
    pub struct Output {
        pub source: usize,
        /// What a sum multiplies its source by, if anything.
        pub factor: List<usize, 1>,
        pub kind: Reduction,
        pub y: Ptr<f32>,
    }

    /// Reduces `[outer, rows, cols]` along its rows.
    pub struct Reduce {
        pub outer: usize,
        pub rows: usize,
        pub cols: usize,
        pub program: Program,
        pub outputs: List<Output, OUTPUTS>,
    }
}

impl Output {
    #[inline(always)]
    fn terms(&self, machine: &mut Machine) -> Terms {
        let factors = self.factor.first().map(|&source| machine.values(source));
        Terms { values: machine.values(self.source), factors, prefetch: machine.next_to_fetch() }
    }
}

pub unsafe fn launch(call: &Reduce, context: &mut Context) -> Result {
    at_plain_level!(context.level(), S => if call.rows * call.cols <= TILE {
        small_matrices::<S>(call, context)
    } else {
        large_matrices::<S>(call, context)
    })
}

/// A tile holds whole matrices.
unsafe fn small_matrices<S: Lanes>(call: &Reduce, context: &mut Context) -> Result {
    let Reduce { outer, rows, cols, ref program, ref outputs } = *call;
    let size = rows * cols;
    let tasks = (outer, task_length(context, outer * size) / size);
    in_parallel::<S, Machine>(context, tasks, Order::Forward, |range, machine, _| {
        machine.prepare::<S>(program, range.len() * size);
        for tile in pieces(range, TILE / size) {
            let shape = Matrices { count: tile.len(), rows, cols };
            machine.run::<S>(
                program,
                (tile.start * size, tile.len() * size),
                (&NO_DESTINATIONS, outputs.len()),
            );
            for output in outputs.iter() {
                let y = output.y.at(tile.start * cols);
                output.kind.fold::<S>(output.terms(machine), shape, y, false);
            }
        }
    })
}

/// A tile holds some whole rows, or a part of one. Each band gives a row of partial results.
unsafe fn large_matrices<S: Lanes>(call: &Reduce, context: &mut Context) -> Result {
    let Reduce { outer, rows, cols, ref program, ref outputs } = *call;
    let tile_rows = (TILE / cols).max(1);
    let band_rows = rows.min(BAND_TILES * tile_rows);
    // A task goes along each row of a strip, so that it reads memory in long runs.
    let strip_cols = cols.min(4 * TILE);
    let (bands, strips, results) =
        (rows.div_ceil(band_rows), cols.div_ceil(strip_cols), outer * cols);
    let partial_count = if bands > 1 { bands * results } else { 0 };
    let [partials] = context.workspace([4 * outputs.len() as u64 * partial_count as u64])?;
    let partials_of = |output: usize| match bands {
        1 => outputs[output].y,
        _ => partials.cast::<f32>().skip(output * partial_count),
    };

    let block_size = band_rows * strip_cols;
    let per_task = task_length(context, outer * rows * cols).div_ceil(block_size);
    let tasks = (outer * bands * strips, per_task);
    in_parallel::<S, Machine>(context, tasks, Order::Forward, |blocks, machine, _| {
        machine.prepare::<S>(program, blocks.len() * block_size);
        for block in blocks {
            let (matrix, band) = (block / strips / bands, block / strips % bands);
            let (top, left) = (band * band_rows, block % strips * strip_cols);
            for down in pieces(top..rows.min(top + band_rows), tile_rows) {
                for across in pieces(left..cols.min(left + strip_cols), TILE) {
                    let shape = Matrices { count: 1, rows: down.len(), cols: across.len() };
                    let first = (matrix * rows + down.start) * cols + across.start;
                    let count = shape.rows * shape.cols;
                    machine.run::<S>(program, (first, count), (&NO_DESTINATIONS, outputs.len()));
                    for (i, output) in outputs.iter().enumerate() {
                        let y = partials_of(i).at(band * results + matrix * cols + across.start);
                        output.kind.fold::<S>(output.terms(machine), shape, y, down.start > top);
                    }
                }
            }
        }
    })?;
    if bands > 1 {
        for (i, output) in outputs.iter().enumerate() {
            join_bands::<S>(context, partials_of(i), (bands, results), output)?;
        }
    }
    Ok(())
}

/// Joins `[bands, results]` partial results in f64.
unsafe fn join_bands<S: Lanes>(
    context: &mut Context,
    partials: Ptr<f32>,
    (bands, results): (usize, usize),
    &Output { kind, y, .. }: &Output,
) -> Result {
    let tasks = (results, (SMALLEST_TASK / bands).max(TILE));
    in_parallel::<S, [f64; TILE]>(
        context,
        tasks,
        Order::Forward,
        #[inline(always)]
        |range, room, _| {
            for tile in pieces(range, TILE) {
                let totals = &mut room[..tile.len()];
                totals.fill(kind.identity().into());
                for band in 0..bands {
                    let row = partials.slice(band * results + tile.start, tile.len());
                    for (total, &partial) in totals.iter_mut().zip(row) {
                        *total = kind.join_numbers(*total, partial.into());
                    }
                }
                for (result, &total) in y.slice_mut(tile.start, tile.len()).iter_mut().zip(&*totals)
                {
                    *result = total as f32;
                }
            }
        },
    )
}
