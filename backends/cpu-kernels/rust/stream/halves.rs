//! Batches of 16-bit floats, and of weights split into bf16 and a correction.
use super::codes::{Encoder, Uniform};
use super::{Batch, Lanes, batches};

const EXPONENT: i32 = 0x7f80_0000;

/// A correction step is `2^-8 / 127` of the power of two below the weight.
const STEPS_PER_POWER: f32 = 127.0 * 256.0;

/// Smaller weights take the step of this one, which keeps the step and its inverse normal.
const SMALLEST_POWER: i32 = 16 << 23;

/// The bf16 nearest to each lane, in its high 16 bits. The carry may spoil a NaN.
#[inline(always)]
fn round_number<S: Lanes>(x: S::F) -> S::I {
    let bits = S::to_bits(x);
    S::add_i(S::add_i(bits, S::splat_i(0x7fff)), S::and(S::shr(bits, 16), S::splat_i(1)))
}

#[inline(always)]
fn round_to_bf16<S: Lanes>(x: S::F) -> S::I {
    S::select_i(S::eq(x, x), round_number::<S>(x), S::splat_i(-1))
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

/// The bits of the power of two that sets the size of a correction step.
#[inline(always)]
fn power_of<S: Lanes>(high: S::I) -> S::I {
    S::max_i(S::and(high, S::splat_i(EXPONENT)), S::splat_i(SMALLEST_POWER))
}

#[inline(always)]
pub unsafe fn load_split<S: Lanes>(high: *const u16, correction: *const i8) -> Batch<S> {
    // Adding to the bits of a power of two multiplies by it.
    let per_power = S::splat_i((1.0 / STEPS_PER_POWER).to_bits() as i32 - 1f32.to_bits() as i32);
    let (high, steps) = (S::load_bf16_batch(high), S::load_i8_batch(correction));
    each_vector!(k => {
        let step = S::from_bits(S::add_i(power_of::<S>(S::to_bits(high[k])), per_power));
        S::mul_add(steps[k], step, high[k])
    })
}

/// The only ties are at 63.5 steps, where rounding to even also rounds away from zero.
#[inline(always)]
unsafe fn store_split<S: Lanes>(high: *mut u16, correction: *mut i8, x: Batch<S>) {
    let per_power = S::splat_i((STEPS_PER_POWER.to_bits() + 1f32.to_bits()) as i32);
    let mut rounded = each_vector!(k => S::and(round_number::<S>(x[k]), S::splat_i(!0xffff)));
    let mut steps = each_vector!(k => {
        let per_error = S::from_bits(S::sub_i(per_power, power_of::<S>(rounded[k])));
        S::mul(S::sub(x[k], S::from_bits(rounded[k])), per_error)
    });
    // The steps are finite exactly where the bf16 is, so one test serves the batch.
    let sum = S::add(S::add(steps[0], steps[1]), S::add(steps[2], steps[3]));
    if S::any(S::lt_i(S::splat_i(EXPONENT - 1), S::magnitude(sum))) {
        rounded = each_vector!(k => round_to_bf16::<S>(x[k]));
        steps = each_vector!(k => S::keep(S::lt_i(S::magnitude(steps[k]), S::splat_i(EXPONENT)), steps[k]));
    }
    store_high_halves::<S>(high, rounded);
    S::store_i(correction.cast(), Uniform::I8.encode::<S>(steps, 0));
}

/// Splits the batches that hold `count` weights.
pub unsafe fn split<S: Lanes>(x: *const f32, high: *mut u16, correction: *mut i8, count: usize) {
    vectorized!(S, {
        for i in batches::<S>(count) {
            store_split::<S>(high.add(i), correction.add(i), S::load_batch(x.add(i)));
        }
    })
}
