use super::cumsum::AlongAxis;
use crate::stream::{Lanes, Order, TILE, for_vectors, in_parallel, pieces, task_length};
use crate::{Context, Result};

/// The elements of a strip, which goes through all its stages while it stays in the cache.
const STRIP: usize = 8 << 10;

pub unsafe fn launch(call: &AlongAxis, context: &mut Context) -> Result {
    at_plain_level!(context.level(), S => run::<S>(call, context))
}

unsafe fn run<S: Lanes>(call: &AlongAxis, context: &mut Context) -> Result {
    let AlongAxis { length, inner, .. } = *call;
    let scale = (length as f64).sqrt().recip() as f32;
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
            butterflies::<S>(y, (length, length), inner, width);
        },
    )
}

/// The stages between the lanes of a vector.
#[inline(always)]
fn within_vector<S: Lanes>(mut x: S::F) -> S::F {
    for gap in [1, 2, 4, 8] {
        if gap < S::LANES {
            let is_first =
                S::eq_i(S::and(S::lane_indices(), S::splat_i(gap as i32)), S::splat_i(0));
            let signs = S::select(is_first, S::splat(1.0), S::splat(-1.0));
            x = S::mul_add(x, signs, S::from_bits(S::swap_lanes(S::to_bits(x), gap)));
        }
    }
    x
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
                let (x, y, vectors) = (x.at(tile.start), y.at(tile.start), tile.len() / S::LANES);
                for i in (0..vectors).map(|vector| vector * S::LANES) {
                    S::prefetch(x.wrapping_add(i + TILE).cast());
                    S::prefetch(y.wrapping_add(i + TILE).cast());
                    S::store(
                        y.add(i),
                        within_vector::<S>(S::mul(S::load(x.add(i)), S::splat(scale))),
                    );
                }
                butterflies::<S>(y, (vectors, length / S::LANES), S::LANES, S::LANES);
            }
        },
    )
}

/// The unscaled transform, in place, of `width` columns in each `block` of the rows. It takes two
/// stages at a time.
#[inline(always)]
unsafe fn butterflies<S: Lanes>(
    y: *mut f32,
    (rows, block): (usize, usize),
    stride: usize,
    width: usize,
) {
    let mut gap = 1;
    while gap <= block / 4 {
        for group in 0..rows / 4 {
            let row = 4 * (group & !(gap - 1)) + (group & (gap - 1));
            for_vectors::<S>(
                width,
                #[inline(always)]
                |col, lanes| {
                    let places = each_vector!(k => y.add((row + k * gap) * stride + col));
                    let [a, b, c, d] = each_vector!(k => S::load_first(places[k], lanes));
                    let [a, b, c, d] = [S::add(a, b), S::sub(a, b), S::add(c, d), S::sub(c, d)];
                    let results = [S::add(a, c), S::add(b, d), S::sub(a, c), S::sub(b, d)];
                    each_vector!(k => S::store_first(places[k], results[k], lanes));
                },
            );
        }
        gap *= 4;
    }
    for pair in 0..if gap < block { rows / 2 } else { 0 } {
        let row = 2 * (pair & !(gap - 1)) + (pair & (gap - 1));
        for_vectors::<S>(
            width,
            #[inline(always)]
            |col, lanes| {
                let (upper, lower) = (y.add(row * stride + col), y.add((row + gap) * stride + col));
                let (a, b) = (S::load_first(upper, lanes), S::load_first(lower, lanes));
                S::store_first(upper, S::add(a, b), lanes);
                S::store_first(lower, S::sub(a, b), lanes);
            },
        );
    }
}
