//! Each function gives NaN for a NaN. The long ones take the vectors of a batch through each step
//! together, as one alone would wait on itself.
use crate::simd::Simd;
use crate::stream::Batch;
use std::f32::consts::{FRAC_1_SQRT_2, LN_2, LOG2_E};

#[inline(always)]
pub fn max<S: Simd>(a: S::F, b: S::F) -> S::F {
    S::select(S::eq(b, b), S::at_least(a, b), b)
}

#[inline(always)]
pub fn min<S: Simd>(a: S::F, b: S::F) -> S::F {
    S::select(S::eq(b, b), S::at_most(a, b), b)
}

#[inline(always)]
pub fn sign<S: Simd>(x: S::F) -> S::F {
    let raised = S::select(S::lt(S::zero(), x), S::splat(1.0), x);
    S::select(S::lt(x, S::zero()), S::splat(-1.0), raised)
}

/// The coefficients start with that of the highest power.
#[inline(always)]
fn polynomial<S: Simd, const N: usize>(x: Batch<S>, coefficients: [f32; N]) -> Batch<S> {
    let mut sums = [S::splat(coefficients[0]); 4];
    for &coefficient in &coefficients[1..] {
        sums = each_vector!(k => S::mul_add(sums[k], x[k], S::splat(coefficient)));
    }
    sums
}

/// `[p, q]` with `exp(x) = p (2 + q)`, where `p` is a power of two and `q` is small. `x` is from
/// -87.3, where `p` is 0, to 89.
#[inline(always)]
fn exp_parts<S: Simd>(x: Batch<S>) -> [Batch<S>; 2] {
    // Adding this rounds to a whole number, and leaves the biased exponent of `p` in the low bits.
    const ROUNDER: f32 = 12_582_912.0 + 126.0;
    // Products with these 9 bits are exact.
    const LN_2_HIGH: f32 = 355.0 / 512.0;
    const LN_2_LOW: f32 = (std::f64::consts::LN_2 - LN_2_HIGH as f64) as f32;
    const SERIES: [f32; 6] = [1.0 / 360.0, 1.0 / 60.0, 1.0 / 12.0, 1.0 / 3.0, 1.0, 2.0];
    let rounded = each_vector!(k => S::mul_add(x[k], S::splat(LOG2_E), S::splat(ROUNDER)));
    let whole = each_vector!(k => S::sub(rounded[k], S::splat(ROUNDER)));
    let rest = each_vector!(k => S::neg_mul_add(whole[k], S::splat(LN_2_HIGH), x[k]));
    let rest = each_vector!(k => S::neg_mul_add(whole[k], S::splat(LN_2_LOW), rest[k]));
    let series = polynomial::<S, 6>(rest, SERIES);
    [
        each_vector!(k => S::from_bits(S::shl(S::to_bits(rounded[k]), 23))),
        each_vector!(k => S::mul(series[k], rest[k])),
    ]
}

#[inline(always)]
pub fn exp<S: Simd>(x: Batch<S>) -> Batch<S> {
    let x = each_vector!(k => S::at_most(S::at_least(x[k], S::splat(-87.3)), S::splat(89.0)));
    let [p, q] = exp_parts::<S>(x);
    each_vector!(k => S::mul(p[k], S::add(q[k], S::splat(2.0))))
}

/// Core's `logistic`.
#[inline(always)]
pub fn logistic<S: Simd>(x: Batch<S>) -> Batch<S> {
    let negated = each_vector!(k => S::sub(S::zero(), x[k]));
    let [low, high] = [S::splat(-87.3), S::splat(80.0)];
    let [p, q] = exp_parts::<S>(each_vector!(k => S::at_most(S::at_least(negated[k], low), high)));
    let (one, two) = (S::splat(1.0), S::splat(2.0));
    each_vector!(k => S::div(one, S::mul_add(p[k], S::add(q[k], two), one)))
}

/// By way of `exp(2 |x|) - 1`, which loses no digits near 0.
#[inline(always)]
pub fn tanh<S: Simd>(x: Batch<S>) -> Batch<S> {
    let two = S::splat(2.0);
    let doubled = each_vector!(k => S::at_most(S::abs(S::add(x[k], x[k])), S::splat(20.0)));
    let [p, q] = exp_parts::<S>(doubled);
    let grown = each_vector!(k => S::mul_add(p[k], q[k], S::mul_add(p[k], two, S::splat(-1.0))));
    let size = each_vector!(k => S::to_bits(S::div(grown[k], S::add(grown[k], two))));
    each_vector!(k => S::from_bits(S::or(size[k], S::and(S::to_bits(x[k]), S::splat_i(i32::MIN)))))
}

/// `x` is a power of two times an `m` near 1, and `log(m) = 2 atanh((m - 1) / (m + 1))`.
#[inline(always)]
pub fn log<S: Simd>(x: Batch<S>) -> Batch<S> {
    let (one, least) = (S::splat(1.0), S::splat_i(FRAC_1_SQRT_2.to_bits() as i32));
    let power = each_vector!(k => S::sar(S::sub_i(S::to_bits(x[k]), least), 23));
    let m = each_vector!(k => S::from_bits(S::sub_i(S::to_bits(x[k]), S::shl(power[k], 23))));
    let ratio = each_vector!(k => S::div(S::sub(m[k], one), S::add(m[k], one)));
    let squares = each_vector!(k => S::mul(ratio[k], ratio[k]));
    let series = polynomial::<S, 4>(squares, [2.0 / 7.0, 2.0 / 5.0, 2.0 / 3.0, 2.0]);
    let (nan, infinity) = (S::splat(f32::NAN), f32::INFINITY);
    each_vector!(k => {
        let usual = S::mul_add(S::to_f32(power[k]), S::splat(LN_2), S::mul(series[k], ratio[k]));
        let large = S::select(S::lt(x[k], S::splat(infinity)), usual, x[k]);
        let small = S::select(S::lt(x[k], S::zero()), nan, S::splat(-infinity));
        S::select(S::lt(x[k], S::splat(f32::MIN_POSITIVE)), small, large)
    })
}
