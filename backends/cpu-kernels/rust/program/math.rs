//! Functions of a vector. Each gives NaN for a NaN.
use crate::simd::Simd;
use std::f32::consts::{FRAC_1_SQRT_2, LN_2, LOG2_E};

/// `x`, or `low` where that is larger. A NaN in `low` is dropped.
#[inline(always)]
fn at_least<S: Simd>(x: S::F, low: S::F) -> S::F {
    S::select(S::lt(x, low), low, x)
}

#[inline(always)]
fn at_most<S: Simd>(x: S::F, high: S::F) -> S::F {
    S::select(S::lt(high, x), high, x)
}

#[inline(always)]
pub fn max<S: Simd>(a: S::F, b: S::F) -> S::F {
    S::select(S::eq(b, b), at_least::<S>(a, b), b)
}

#[inline(always)]
pub fn min<S: Simd>(a: S::F, b: S::F) -> S::F {
    S::select(S::eq(b, b), at_most::<S>(a, b), b)
}

#[inline(always)]
pub fn sign<S: Simd>(x: S::F) -> S::F {
    let raised = S::select(S::lt(S::zero(), x), S::splat(1.0), x);
    S::select(S::lt(x, S::zero()), S::splat(-1.0), raised)
}

/// The coefficients start with that of the highest power.
#[inline(always)]
fn polynomial<S: Simd, const N: usize>(x: S::F, coefficients: [f32; N]) -> S::F {
    let mut sum = S::splat(coefficients[0]);
    for &coefficient in &coefficients[1..] {
        sum = S::mul_add(sum, x, S::splat(coefficient));
    }
    sum
}

/// `[p, q]` with `exp(x) = p (2 + q)`, where `p` is a power of two and `q` is small. `x` is from
/// -87.3, where `p` is 0, to 89.
#[inline(always)]
fn exp_parts<S: Simd>(x: S::F) -> [S::F; 2] {
    // Adding this rounds to a whole number, and leaves the biased exponent of `p` in the low bits.
    const ROUNDER: f32 = 12_582_912.0 + 126.0;
    // Products with these 9 bits are exact.
    const LN_2_HIGH: f32 = 355.0 / 512.0;
    const LN_2_LOW: f32 = (std::f64::consts::LN_2 - LN_2_HIGH as f64) as f32;
    let rounded = S::mul_add(x, S::splat(LOG2_E), S::splat(ROUNDER));
    let whole = S::sub(rounded, S::splat(ROUNDER));
    let rest = S::neg_mul_add(whole, S::splat(LN_2_HIGH), x);
    let rest = S::neg_mul_add(whole, S::splat(LN_2_LOW), rest);
    let series =
        polynomial::<S, 6>(rest, [1.0 / 360.0, 1.0 / 60.0, 1.0 / 12.0, 1.0 / 3.0, 1.0, 2.0]);
    [S::from_bits(S::shl(S::to_bits(rounded), 23)), S::mul(series, rest)]
}

#[inline(always)]
pub fn exp<S: Simd>(x: S::F) -> S::F {
    let [p, q] = exp_parts::<S>(at_most::<S>(at_least::<S>(x, S::splat(-87.3)), S::splat(89.0)));
    S::mul(p, S::add(q, S::splat(2.0)))
}

/// By way of `exp(2 |x|) - 1`, which loses no digits near 0.
#[inline(always)]
pub fn tanh<S: Simd>(x: S::F) -> S::F {
    let size = at_most::<S>(S::abs(x), S::splat(10.0));
    let [p, q] = exp_parts::<S>(S::add(size, size));
    let grown = S::mul_add(p, q, S::mul_add(p, S::splat(2.0), S::splat(-1.0)));
    let size = S::div(grown, S::add(grown, S::splat(2.0)));
    S::from_bits(S::or(S::to_bits(size), S::and(S::to_bits(x), S::splat_i(i32::MIN))))
}

/// `x` is a power of two times an `m` near 1, and `log(m) = 2 atanh((m - 1) / (m + 1))`.
#[inline(always)]
pub fn log<S: Simd>(x: S::F) -> S::F {
    let (bits, one) = (S::to_bits(x), S::splat(1.0));
    let power = S::sar(S::sub_i(bits, S::splat_i(FRAC_1_SQRT_2.to_bits() as i32)), 23);
    let m = S::from_bits(S::sub_i(bits, S::shl(power, 23)));
    let ratio = S::div(S::sub(m, one), S::add(m, one));
    let series = polynomial::<S, 4>(S::mul(ratio, ratio), [2.0 / 7.0, 2.0 / 5.0, 2.0 / 3.0, 2.0]);
    let usual = S::mul_add(S::to_f32(power), S::splat(LN_2), S::mul(series, ratio));
    let large = S::select(S::lt(x, S::splat(f32::INFINITY)), usual, x);
    let small = S::select(S::lt(x, S::zero()), S::splat(f32::NAN), S::splat(f32::NEG_INFINITY));
    S::select(S::lt(x, S::splat(f32::MIN_POSITIVE)), small, large)
}
