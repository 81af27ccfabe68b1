//! Batches of 16-bit floats, and of weights split into bf16 and a correction.
use super::codes::{Encoder, Uniform};
use super::{Batch, Lanes};

const EXPONENT: i32 = 0x7f80_0000;

/// A correction step is `2^-8 / 127` of the power of two below the weight.
const STEPS_PER_POWER: f32 = 127.0 * 256.0;

/// Smaller weights take the step of this one, which keeps the step and its inverse normal.
const SMALLEST_POWER: i32 = 16 << 23;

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
pub unsafe fn load_bf16<S: Lanes>(from: *const u16) -> Batch<S> {
    each_vector!(k => S::from_bits(S::shl(S::load_u16(from.add(k * S::LANES)), 16)))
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
    let high = load_bf16::<S>(high);
    each_vector!(k => {
        let step = S::from_bits(S::add_i(power_of::<S>(S::to_bits(high[k])), per_power));
        S::mul_add(S::to_f32(S::load_i8(correction.add(k * S::LANES))), step, high[k])
    })
}

/// The only ties are at 63.5 steps, where rounding to even also rounds away from zero.
#[inline(always)]
pub unsafe fn store_split<S: Lanes>(high: *mut u16, correction: *mut i8, x: Batch<S>) {
    let per_power = S::splat_i((STEPS_PER_POWER.to_bits() + 1f32.to_bits()) as i32);
    let rounded = each_vector!(k => S::and(round_to_bf16::<S>(x[k]), S::splat_i(!0xffff)));
    store_high_halves::<S>(high, rounded);
    let steps = each_vector!(k => {
        let power = power_of::<S>(rounded[k]);
        let error = S::sub(x[k], S::from_bits(rounded[k]));
        let steps = S::mul(error, S::from_bits(S::sub_i(per_power, power)));
        S::select(S::eq_i(power, S::splat_i(EXPONENT)), S::zero(), steps)
    });
    S::store_i(correction.cast(), Uniform::I8.encode::<S>(steps, 0));
}
