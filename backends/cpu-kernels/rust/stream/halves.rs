//! Batches of 16-bit floats, and of weights split into bf16 and a correction.
use super::codes::{Encoder, Uniform};
use super::{Batch, Lanes, READ_AHEAD, batches};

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

/// The steps from `high` to `x`. Taking the bits of a power of two from those of a float divides by it.
#[inline(always)]
fn steps_to<S: Lanes>(x: S::F, high: S::I, power: S::I) -> S::F {
    let at_power_zero = S::splat_i((STEPS_PER_POWER.to_bits() + 1f32.to_bits()) as i32);
    S::mul(S::sub(x, S::from_bits(high)), S::from_bits(S::sub_i(at_power_zero, power)))
}

/// The only ties are at 63.5 steps, where rounding to even also rounds away from zero.
#[inline(always)]
unsafe fn store_parts<S: Lanes>(to: (*mut u16, *mut i8), high: [S::I; 4], steps: Batch<S>) {
    store_high_halves::<S>(to.0, high);
    S::store_i(to.1.cast(), Uniform::I8.encode::<S>(steps, 0));
}

/// Splits the batches that hold `count` weights.
pub unsafe fn split<S: Lanes>(x: *const f32, high: *mut u16, correction: *mut i8, count: usize) {
    vectorized!(S, {
        for i in batches::<S>(count) {
            S::prefetch_batch(x.wrapping_add(i + READ_AHEAD));
            let x = S::load_batch(x.add(i));
            let rounded = each_vector!(k => S::and(round_to_bf16::<S>(x[k]), S::splat_i(!0xffff)));
            let steps = each_vector!(k => {
                let power = S::max_i(power_of::<S>(rounded[k]), S::splat_i(SMALLEST_POWER));
                S::keep(S::lt_i(power, S::splat_i(EXPONENT)), steps_to::<S>(x[k], rounded[k], power))
            });
            store_parts::<S>((high.add(i), correction.add(i)), rounded, steps);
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
        let (shift, mut total) = (S::splat(65_536.0), S::zero());
        for i in batches::<S>(count) {
            let x = S::load_batch(x.add(i));
            // A sum with 2^16 times the weight has room for only its first 8 bits.
            let rounded = each_vector!(k => S::to_bits(S::neg_mul_add(x[k], shift, S::mul_add(x[k], shift, x[k]))));
            let steps =
                each_vector!(k => steps_to::<S>(x[k], rounded[k], power_of::<S>(rounded[k])));
            total = S::add(total, S::add(S::add(steps[0], steps[1]), S::add(steps[2], steps[3])));
            store_parts::<S>((high.add(i), correction.add(i)), rounded, steps);
        }
        S::reduce_sum(total).is_finite()
    });
    // Wherever the shortcut fails, by overflow or on a weight that is not finite, so do its steps.
    if !finite {
        split::<S>(x, high, correction, count);
    }
}
