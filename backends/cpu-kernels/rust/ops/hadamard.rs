use super::cumsum::AlongAxis;
use crate::stream::hadamard::{butterflies, rotate_run, scale_of};
use crate::stream::{Lanes, Order, TILE, for_vectors, in_parallel, pieces, task_length};
use crate::{Context, Result};

/// The elements of a strip, which goes through all its stages while it stays in the cache.
const STRIP: usize = 8 << 10;

pub unsafe fn launch(call: &AlongAxis, context: &mut Context) -> Result {
    at_plain_level!(context.level(), S => run::<S>(call, context))
}

unsafe fn run<S: Lanes>(call: &AlongAxis, context: &mut Context) -> Result {
    let AlongAxis { length, inner, .. } = *call;
    let scale = scale_of(length);
    if inner == 1 && length >= S::LANES {
        return along_rows::<S>(call, context, scale);
    }
    call.for_strips::<S>(
        context,
        (STRIP / length).max(64),
        #[inline(always)]
        |x, y, width| {
            for row in 0..length {
                for_vectors::<S>(
                    width,
                    #[inline(always)]
                    |col, lanes| {
                        let i = row * inner + col;
                        S::store_first(
                            y.add(i),
                            S::mul(S::load_first(x.add(i), lanes), S::splat(scale)),
                            lanes,
                        );
                    },
                );
            }
            butterflies::<S>(y, length, (1, length), (inner, width));
        },
    )
}

/// Rows lie side by side, so short ones go through the stages many at a time.
unsafe fn along_rows<S: Lanes>(call: &AlongAxis, context: &mut Context, scale: f32) -> Result {
    let AlongAxis { outer, length, x, y, .. } = *call;
    let tasks = (outer * length, task_length(context, outer * length).next_multiple_of(length));
    in_parallel::<S, ()>(
        context,
        tasks,
        Order::Forward,
        #[inline(always)]
        |range, (), _| {
            for tile in pieces(range, TILE.max(length)) {
                let (x, y) = (x.at(tile.start), y.at(tile.start));
                rotate_run::<S, f32>(
                    (x, tile.len()),
                    (y, tile.len()),
                    (length, scale),
                    #[inline(always)]
                    |i| {
                        S::prefetch_batch(x.wrapping_add(i + TILE));
                        S::prefetch_batch(y.wrapping_add(i + TILE));
                    },
                );
            }
        },
    )
}
