//! The exponential of the online softmax. Scores are scaled by log2(e), so its base is 2.
use super::arithmetic::Arithmetic;
use crate::simd::Simd;

/// Adding 2^23 to a positive number leaves the rounded integer in the low 23 bits of the sum.
const ROUNDER: f32 = 8_388_608.0;
/// Weights from 2^-80 down are zero, which keeps slow subnormals out of the products.
const CUTOFF: f32 = 80.0;
/// An exponent field of `n + CUTOFF` is short of 2^n by this factor.
const MAKEUP: f32 = (1u64 << (127 - CUTOFF as u32)) as f32;

/// Minimax fits of 2^x from -1/2 to 1/2, highest power first, with relative errors of 9e-8 and 3e-6.
#[expect(clippy::approx_constant, reason = "the fit is only near ln 2")]
const FINE: [f32; 6] =
    [0.001_326_472_7, 0.009_671_513, 0.055_507_336, 0.240_222_42, 0.693_147, 1.0];
const COARSE: [f32; 5] = [0.009_582_853, 0.055_906_426, 0.240_240_99, 0.693_124_2, 1.0];

/// Two factors of `gain * 2^x` for `x <= 0`, so that the caller can fuse their product with a sum.
/// The second is NaN if `x` is. The vectors advance in step, as one alone would wait on itself.
#[inline(always)]
fn exp2_factors<S: Simd, const N: usize>(x: [S::F; N], gain: f32, fit: &[f32]) -> [[S::F; N]; 2] {
    let rounder = S::splat(ROUNDER + CUTOFF);
    let (mut fractions, mut powers) = (x, x);
    for (fraction, power) in fractions.iter_mut().zip(&mut powers) {
        let x = S::at_least(*fraction, S::splat(-CUTOFF));
        let rounded = S::add(x, rounder);
        *fraction = S::sub(x, S::sub(rounded, rounder));
        *power = S::from_bits(S::shl(S::to_bits(rounded), 23));
    }
    let mut rests = [S::splat(fit[0] * gain * MAKEUP); N];
    for coefficient in &fit[1..] {
        for (rest, &fraction) in rests.iter_mut().zip(&fractions) {
            *rest = S::mul_add(*rest, fraction, S::splat(coefficient * gain * MAKEUP));
        }
    }
    [powers, rests]
}

/// `2^x` for `x <= 0`.
#[inline(always)]
pub fn exp2<S: Simd, const N: usize>(x: [S::F; N]) -> [S::F; N] {
    let [mut powers, rests] = exp2_factors::<S, N>(x, 1.0, &FINE);
    for (power, &rest) in powers.iter_mut().zip(&rests) {
        *power = S::mul(*power, rest);
    }
    powers
}

/// What earlier sums are multiplied by when a row's maximum rises. It is exactly 1 if it has not.
#[inline(always)]
pub fn shrink<S: Simd>(old_max: S::F, max: S::F) -> S::F {
    exp2::<S, 1>([S::sub(old_max, max)])[0]
}

/// The weights of four vectors of scores, `stride` elements apart: the bits of floats, or codes in
/// the low 23 bits. It adds them to `total` unrounded. Codes and their total are 127 times too large.
#[inline(always)]
pub unsafe fn weights<S: Simd, A: Arithmetic<Simd = S>>(
    scores: *const f32,
    stride: usize,
    max: S::F,
    total: &mut S::F,
) -> [S::I; 4] {
    let gain = if A::CODED_WEIGHTS { 127.0 } else { 1.0 };
    let fit: &[f32] = if A::QUANTIZED { &COARSE } else { &FINE };
    let mut below = [max; 4];
    for (i, below) in below.iter_mut().enumerate() {
        *below = S::sub(S::load(scores.add(i * stride)), max);
    }
    let [powers, rests] = exp2_factors::<S, 4>(below, gain, fit);
    let mut rounded = [S::splat_i(0); 4];
    for ((rounded, &power), &rest) in rounded.iter_mut().zip(&powers).zip(&rests) {
        *rounded = if A::CODED_WEIGHTS {
            *total = S::mul_add(power, rest, *total);
            S::to_bits(S::mul_add(power, rest, S::splat(ROUNDER)))
        } else {
            let weight = S::mul(power, rest);
            *total = S::add(*total, weight);
            if A::HALVES { round_to_half::<S>(S::to_bits(weight)) } else { S::to_bits(weight) }
        };
    }
    rounded
}

/// Keeps the 11 significant bits of an f16.
#[inline(always)]
fn round_to_half<S: Simd>(bits: S::I) -> S::I {
    S::and(S::add_i(bits, S::splat_i(1 << 12)), S::splat_i(-1 << 13))
}

/// Joins the [`weights`] of neighbouring keys into a word.
#[inline(always)]
pub fn word<S: Simd>(weights: &[S::I]) -> S::I {
    let mut word = if weights.len() > 1 { code::<S>(weights[0]) } else { weights[0] };
    for (i, &weight) in weights.iter().enumerate().skip(1) {
        word = S::or(word, S::shl(weight, (i * 32 / weights.len()) as u32));
    }
    word
}

/// Clears what [`weights`] leaves above a code.
#[inline(always)]
pub fn code<S: Simd>(weights: S::I) -> S::I {
    S::and(weights, S::splat_i(127))
}
