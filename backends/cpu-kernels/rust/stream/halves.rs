//! Batches of 16-bit floats, and of weights split into bf16 and a correction.
use super::codes::{Encoder, Uniform};
use super::{Batch, Lanes, PREFETCH_DISTANCE, batches};

const EXPONENT: i32 = 0x7f80_0000;

/// A correction step is `2^-8 / 127` of the power of two below the weight.
const STEPS_PER_POWER: f32 = 127.0 * 256.0;

/// The inverse of a step would overflow below this power. Smaller weights take its step.
const SMALLEST_POWER: i32 = 14 << 23;

/// The bf16 nearest to each lane, in its high 16 bits. The low 16 are unspecified.
#[inline(always)]
fn round_to_bf16<S: Lanes>(x: S::F) -> S::I {
    let bits = S::to_bits(x);
    let odd = S::and(S::shr(bits, 16), S::splat_i(1));
    let rounded = S::add_i(S::add_i(bits, S::splat_i(0x7fff)), odd);
    // The carry could make a NaN infinite, or even zero.
    S::select_i(S::eq(x, x), rounded, S::splat_i(-1))
}

#[inline(always)]
unsafe fn store_high_halves<S: Lanes>(to: *mut u16, words: [S::I; 4]) {
    let [a, b, c, d] = each_vector!(k => S::sar(words[k], 16));
    S::store_i(to.cast(), S::order_two(S::pack_i16(a, b)));
    S::store_i(to.add(2 * S::LANES).cast(), S::order_two(S::pack_i16(c, d)));
}

#[inline(always)]
pub unsafe fn store_bf16<S: Lanes>(to: *mut u16, x: Batch<S>) {
    store_high_halves::<S>(to, each_vector!(k => round_to_bf16::<S>(x[k])));
}

/// The bits of the power of two below a value.
#[inline(always)]
fn power_of<S: Lanes>(bits: S::I) -> S::I {
    S::and(bits, S::splat_i(EXPONENT))
}

/// Unless `EXACT`, an infinite weight becomes NaN.
#[inline(always)]
pub unsafe fn load_split<S: Lanes, const EXACT: bool>(
    high: *const u16,
    correction: *const i8,
) -> Batch<S> {
    let (high, steps) = (S::load_bf16_batch(high), S::load_i8_batch(correction));
    each_vector!(k => {
        let power = power_of::<S>(S::to_bits(high[k]));
        let power = if EXACT { S::min_i(power, S::splat_i(EXPONENT - 1)) } else { power };
        S::mul_add(steps[k], S::mul(S::from_bits(power), S::splat(1.0 / STEPS_PER_POWER)), high[k])
    })
}

/// Taking the bits of a power of two from those of a float divides by it.
#[inline(always)]
fn inverse_step<S: Lanes>(power: S::I) -> S::F {
    S::from_bits(S::sub_i(S::splat_i((STEPS_PER_POWER.to_bits() + 1f32.to_bits()) as i32), power))
}

/// Splits the batches that hold `count` weights. The only ties are at 63.5 steps, where rounding
/// to even also rounds away from zero.
pub unsafe fn split<S: Lanes>(x: *const f32, high: *mut u16, correction: *mut i8, count: usize) {
    vectorized!(S, {
        for i in batches::<S>(count) {
            S::prefetch_batch(x.wrapping_add(i + PREFETCH_DISTANCE));
            let x = S::load_batch(x.add(i));
            let rounded = each_vector!(k => S::and(round_to_bf16::<S>(x[k]), S::splat_i(!0xffff)));
            let steps = each_vector!(k => {
                let power = S::max_i(power_of::<S>(rounded[k]), S::splat_i(SMALLEST_POWER));
                let steps = S::mul(S::sub(x[k], S::from_bits(rounded[k])), inverse_step::<S>(power));
                S::keep(S::lt_i(power, S::splat_i(EXPONENT)), steps)
            });
            store_high_halves::<S>(high.add(i), rounded);
            S::store_i(correction.add(i).cast(), Uniform::I8.encode::<S>(steps, 0));
        }
    })
}

/// The same in half the instructions, but that -0 becomes 0 and tiny weights lose their correction.
pub unsafe fn split_quickly<S: Lanes>(
    x: *const f32,
    high: *mut u16,
    correction: *mut i8,
    count: usize,
) {
    let finite = vectorized!(S, {
        let mut total = S::zero();
        for i in batches::<S>(count) {
            let x = S::load_batch(x.add(i));
            // Veltkamp's splitting leaves the first 8 bits, rounded to nearest even.
            let rounded = each_vector!(k => { let shifted = S::mul(x[k], S::splat(65_537.0)); S::sub(shifted, S::sub(shifted, x[k])) });
            let errors = each_vector!(k => S::sub(x[k], rounded[k]));
            total =
                S::add(total, S::add(S::add(errors[0], errors[1]), S::add(errors[2], errors[3])));
            let rounded = each_vector!(k => S::to_bits(rounded[k]));
            let per_error = each_vector!(k => inverse_step::<S>(power_of::<S>(rounded[k])));
            store_high_halves::<S>(high.add(i), rounded);
            S::store_i(
                correction.add(i).cast(),
                Uniform::I8.encode_product::<S>(errors, per_error, 0),
            );
        }
        S::reduce_sum(total).is_finite()
    });
    // Wherever the shortcut fails, by overflow or on a weight that is not finite, the error is NaN.
    if !finite {
        split::<S>(x, high, correction, count);
    }
}
