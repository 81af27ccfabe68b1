use super::cumsum::AlongAxis;
use crate::simd::MAX_LANES;
use crate::stream::{Lanes, for_vectors};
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
            butterflies::<S>(y, length, inner, width);
        },
    )
}

/// The stages within a vector are one product with a small matrix, which needs no shuffles.
unsafe fn along_rows<S: Lanes>(call: &AlongAxis, context: &mut Context, scale: f32) -> Result {
    let matrix: [[f32; MAX_LANES]; MAX_LANES] = std::array::from_fn(|row| {
        std::array::from_fn(|col| if (row & col).count_ones() % 2 == 0 { scale } else { -scale })
    });
    let vectors = call.length / S::LANES;
    call.for_strips::<S>(
        context,
        1,
        #[inline(always)]
        |x, y, _| {
            for vector in 0..vectors {
                let (x, y) = (x.add(vector * S::LANES), y.add(vector * S::LANES));
                let mut sums = [S::zero(); 2];
                for (i, row) in matrix.iter().enumerate().take(S::LANES) {
                    sums[i % 2] =
                        S::mul_add(S::splat(*x.add(i)), S::load(row.as_ptr()), sums[i % 2]);
                }
                S::store(y, S::add(sums[0], sums[1]));
            }
            butterflies::<S>(y, vectors, S::LANES, S::LANES);
        },
    )
}

/// The unscaled transform, in place, of `width` columns. It takes two stages at a time.
#[inline(always)]
unsafe fn butterflies<S: Lanes>(y: *mut f32, rows: usize, stride: usize, width: usize) {
    let mut gap = 1;
    while gap <= rows / 4 {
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
    for row in 0..rows - gap {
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
