//! Rows of f32 as f16 times a power of two. Nearly all rows need no scale, so each is measured while
//! it is converted, and converted again only if it proves to be out of range.
use super::{Lanes, Order, PREFETCH_DISTANCE, for_vectors, in_parallel, task_length};
use crate::simd::MAX_LANES;
use crate::{Context, Ptr, Result};
use std::ops::Range;

/// `scaledExponents` of the contract, as exponent fields.
const LEAST: i32 = 127 - 8;
const MOST: i32 = 127 + 14;

pub unsafe fn narrow_rows<S: Lanes>(
    context: &mut Context,
    (rows, length): (usize, usize),
    x: Ptr<f32>,
    y: Ptr<u16>,
    scales: Ptr<f32>,
) -> Result {
    let tasks = (rows, task_length(context, rows * length).div_ceil(length));
    in_parallel::<S, ()>(context, tasks, Order::Forward, |rows: Range<usize>, _, _| {
        vectorized!(S, {
            for row in rows {
                let (from, to) = (x.at(row * length), y.at(row * length));
                let largest = narrow_measuring::<S>(from, to, length);
                let reaches = |field: i32| S::any(S::lt_i(S::splat_i((field << 23) - 1), largest));
                *scales.at(row) = if reaches(LEAST) && !reaches(MOST + 1) {
                    1.0
                } else {
                    narrow_scaled::<S>(from, to, length, S::reduce_max_i(largest) >> 23)
                };
            }
        })
    })
}

/// Gives the bits of each lane's largest magnitude.
#[inline(always)]
unsafe fn narrow_measuring<S: Lanes>(x: *const f32, y: *mut u16, length: usize) -> S::I {
    let (mut largest, unsigned) = (S::splat_i(0), S::splat_i(i32::MAX));
    let whole = length - length % S::BATCH;
    for batch in 0..whole / S::BATCH {
        let i = batch * S::BATCH;
        S::prefetch_batch(x.wrapping_add(i + PREFETCH_DISTANCE));
        for at in [0, 2 * S::LANES] {
            S::prefetch(y.wrapping_add(i + at + PREFETCH_DISTANCE).cast::<u8>());
        }
        let values = S::load_batch(x.add(i));
        S::store_f16_batch(y.add(i), values);
        let [a, b, c, d] = each_vector!(k => S::and(S::to_bits(values[k]), unsigned));
        largest = S::max_i(largest, S::max_i(S::max_i(a, b), S::max_i(c, d)));
    }
    for_vectors::<S>(
        length - whole,
        #[inline(always)]
        |i, count| {
            let values = narrow_vector::<S>(x.add(whole + i), y.add(whole + i), count, 1.0);
            largest = S::max_i(largest, S::and(S::to_bits(values), unsigned));
        },
    );
    largest
}

/// Gives the scale of a row whose largest magnitude has this exponent field.
#[cold]
#[inline(never)]
unsafe fn narrow_scaled<S: Lanes>(x: *const f32, y: *mut u16, length: usize, field: i32) -> f32 {
    let power = |exponent: i32| f32::from_bits(((127 + exponent) << 23) as u32);
    let (scale, inverse) = match field {
        0 => (0.0, 0.0),
        255 => return 1.0,
        _ => {
            let exponent = field - field.clamp(LEAST, MOST);
            (power(exponent), power(-exponent))
        }
    };
    vectorized!(S, {
        for_vectors::<S>(
            length,
            #[inline(always)]
            |i, count| {
                narrow_vector::<S>(x.add(i), y.add(i), count, inverse);
            },
        )
    });
    scale
}

/// Stores `count` products as f16, and gives them as they were before.
#[inline(always)]
unsafe fn narrow_vector<S: Lanes>(x: *const f32, y: *mut u16, count: usize, factor: f32) -> S::F {
    if count == S::LANES {
        let values = S::mul(S::load(x), S::splat(factor));
        S::store_f16(y, values);
        return values;
    }
    let (values, mut room) = (S::mul(S::load_partial(x, count), S::splat(factor)), [0; MAX_LANES]);
    S::store_f16(room.as_mut_ptr(), values);
    y.copy_from_nonoverlapping(room.as_ptr(), count);
    values
}
