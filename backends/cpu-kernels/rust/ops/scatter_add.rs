use crate::moves::{for_items, runs};
use crate::stream::Lanes;
use crate::{Context, Ptr, Result};

arguments! {
    pub struct ScatterAdd {
        pub outer: usize,
        pub rows: usize,
        pub cols: usize,
        pub count: usize,
        pub x: Ptr<f32>,
        /// As u32, a negative index is past the last row.
        pub indices: Ptr<u32>,
        pub y: Ptr<f32>,
    }
}

pub unsafe fn launch(call: &ScatterAdd, context: &mut Context) -> Result {
    at_plain_level!(context.level(), S => run::<S>(call, context))
}

/// Each task owns some rows of `y` and reads all the indices, so the order of every sum is fixed.
unsafe fn run<S: Lanes>(call: &ScatterAdd, context: &mut Context) -> Result {
    let ScatterAdd { outer, rows, cols, count, x, indices, y } = *call;
    // With short rows, reading the indices again costs more than sharing the sums saves.
    let sharers = if cols < S::LANES { 1 } else { context.threads().div_ceil(outer) };
    let share = rows.div_ceil(sharers);
    let shares = rows.div_ceil(share);
    let items = (outer * shares, (count.max(rows) * cols).div_ceil(shares));
    for_items::<S, ()>(
        context,
        items,
        #[inline(always)]
        |items, _| {
            for item in items {
                let (matrix, first) = (item / shares, item % shares * share);
                let owned = first..rows.min(first + share);
                let (x, y) = (x.skip(matrix * count * cols), y.skip(matrix * rows * cols));
                y.slice_mut(first * cols, owned.len() * cols).fill(0.0);
                for (i, &row) in indices.slice(0, count).iter().enumerate() {
                    if owned.contains(&(row as usize)) {
                        let sums = y.at(row as usize * cols);
                        runs::add::<S>(sums, x.at(i * cols), sums, cols);
                    }
                }
            }
        },
    )
}
