//! The fast Walsh-Hadamard transform. Values are scaled first and the stages go by ascending gap,
//! so every way of grouping them gives the same bits.
use super::elementwise::Float;
use super::{Batch, Lanes, MAX_BATCH, batches, for_vectors};

/// What makes the transform orthonormal.
pub fn scale_of(block: usize) -> f32 {
    (block as f64).sqrt().recip() as f32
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

/// The stages between up to 8 vectors, in blocks of `block` of them.
#[inline(always)]
pub fn between_vectors<S: Lanes, const N: usize>(mut x: [S::F; N], block: usize) -> [S::F; N] {
    for gap in [1, 2, 4] {
        if gap < N && gap < block {
            for pair in 0..N / 2 {
                let i = 2 * (pair & !(gap - 1)) + (pair & (gap - 1));
                (x[i], x[i + gap]) = (S::add(x[i], x[i + gap]), S::sub(x[i], x[i + gap]));
            }
        }
    }
    x
}

#[inline(always)]
fn within_batch<S: Lanes>(x: Batch<S>, block: usize, scale: f32) -> Batch<S> {
    let x = each_vector!(k => within_vector::<S>(S::mul(x[k], S::splat(scale))));
    between_vectors::<S, 4>(x, block / S::LANES)
}

/// Transforms each `block`, of a vector or more, of `count` adjacent elements that zeros extend to
/// `padded`. It calls `prefetch` with the index of each batch.
#[inline(always)]
pub unsafe fn rotate_run<S: Lanes, T: Float>(
    (x, count): (*const T, usize),
    (y, padded): (*mut f32, usize),
    (block, scale): (usize, f32),
    prefetch: impl Fn(usize),
) {
    let whole = count - count % S::BATCH;
    for i in batches::<S>(whole) {
        prefetch(i);
        S::store_batch(y.add(i), within_batch::<S>(T::load_batch::<S>(x.add(i)), block, scale));
    }
    for i in batches::<S>(padded - whole).map(|i| whole + i) {
        let mut last = [T::default(); MAX_BATCH];
        if i < count {
            last.as_mut_ptr().copy_from_nonoverlapping(x.add(i), count - i);
        }
        let values = within_batch::<S>(T::load_batch::<S>(last.as_ptr()), block, scale);
        each_vector!(k => if i + k * S::LANES < padded {
            S::store(y.add(i + k * S::LANES), values[k]);
        });
    }
    butterflies::<S>(y, padded / S::BATCH, (1, block / S::BATCH), (S::BATCH, S::BATCH));
}

/// The stages from `gap` on, in place, for `width` columns in each `block` of the rows.
#[inline(always)]
pub unsafe fn butterflies<S: Lanes>(
    y: *mut f32,
    rows: usize,
    (mut gap, block): (usize, usize),
    (stride, width): (usize, usize),
) {
    while gap < block {
        gap = match block / gap {
            2 => pass::<S, 2>(y, rows, gap, (stride, width)),
            8 => pass::<S, 8>(y, rows, gap, (stride, width)),
            _ => pass::<S, 4>(y, rows, gap, (stride, width)),
        };
    }
}

/// Joins rows `gap` apart, `RADIX` at a time, and gives the next gap.
#[inline(always)]
unsafe fn pass<S: Lanes, const RADIX: usize>(
    y: *mut f32,
    rows: usize,
    gap: usize,
    (stride, width): (usize, usize),
) -> usize {
    for group in 0..rows / RADIX {
        let first = y.add((RADIX * (group & !(gap - 1)) + (group & (gap - 1))) * stride);
        for_vectors::<S>(
            width,
            #[inline(always)]
            |col, lanes| {
                let mut values = [S::zero(); RADIX];
                for (k, value) in values.iter_mut().enumerate() {
                    *value = S::load_first(first.add(k * gap * stride + col), lanes);
                }
                for (k, &value) in between_vectors::<S, RADIX>(values, RADIX).iter().enumerate() {
                    S::store_first(first.add(k * gap * stride + col), value, lanes);
                }
            },
        );
    }
    gap * RADIX
}
