use crate::moves::runs::{self, Padding};
use crate::moves::{Ends, advance, coordinates, for_items};
use crate::simd::streams::Fetcher;
use crate::stream::Lanes;
use crate::{Context, Ptr, Result};

arguments! {
    pub struct Gather {
        pub ends: Ends,
        pub outer: usize,
        pub rows: usize,
        pub cols: usize,
        pub count: usize,
        /// As u32, a negative index is past the last row.
        pub indices: Ptr<u32>,
    }
}

/// Words of a larger table are prefetched `PREFETCH_DISTANCE` indices before their use.
const CACHED_WORDS: usize = 1 << 18;
const PREFETCH_DISTANCE: usize = 128;

pub unsafe fn launch(call: &Gather, context: &mut Context) -> Result {
    at_plain_level!(context.level(), S => {
        call.ends.in_bytes::<S>(context, |context, x, y| run::<S>(call, context, x, y))
    })
}

unsafe fn run<S: Lanes>(call: &Gather, context: &mut Context, x: Ptr<u8>, y: Ptr<u8>) -> Result {
    let Gather { ends, outer, rows, cols, count, indices } = *call;
    let bytes = cols * ends.unit();
    if bytes == 4 {
        return run_on_words::<S>(call, context, x.cast(), y.cast());
    }
    for_items::<S, ()>(
        context,
        (outer * count, cols),
        #[inline(always)]
        |picks, _| {
            let mut place = coordinates(picks.start, [outer, count]);
            for pick in picks {
                let (row, to) = (*indices.at(place[1]) as usize, y.at(pick * bytes));
                if row < rows {
                    runs::copy::<S>(x.at((place[0] * rows + row) * bytes), to, bytes);
                } else {
                    Padding::ZEROS.fill::<S>(to, bytes);
                }
                advance(&mut place, [outer, count]);
            }
        },
    )
}

/// Single elements cost less to move than to find, so this has a loop for nothing else.
unsafe fn run_on_words<S: Lanes>(
    &Gather { outer, rows, count, indices, .. }: &Gather,
    context: &mut Context,
    x: Ptr<u32>,
    y: Ptr<u32>,
) -> Result {
    for_items::<S, ()>(
        context,
        (outer * count, 1),
        #[inline(always)]
        |picks, _| {
            let (fetcher, distant) = (Fetcher::chosen(), rows > CACHED_WORDS);
            for matrix in picks.start / count..picks.end.div_ceil(count) {
                let (from, first) = (x.skip(matrix * rows), matrix * count);
                for pick in picks.start.max(first)..picks.end.min(first + count) {
                    if distant {
                        let later = *indices.at((pick - first + PREFETCH_DISTANCE).min(count - 1));
                        fetcher.fetch(from.at(later as usize).cast(), 1, 0);
                    }
                    let row = *indices.at(pick - first) as usize;
                    *y.at(pick) = if row < rows { *from.at(row) } else { 0 };
                }
            }
        },
    )
}
