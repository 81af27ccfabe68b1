//! What differs between the precisions: the two products, and how weights are rounded.
use crate::simd::Simd;
use crate::simd::dot::{Dot, Words};
use std::marker::PhantomData;

/// Keys, or channels of the values, that one pass of a product covers.
pub const GROUP: usize = 4;

/// The f32 product in the form of the integer ones: a word is one float, and so is a sum.
#[derive(Clone, Copy)]
pub struct Floats<S>(PhantomData<S>);

impl<S: Simd> Dot for Floats<S> {
    type Simd = S;
    const CODES: usize = 1;
    const UNSIGNED_B: bool = false;

    #[inline(always)]
    fn dot(sums: S::I, a: S::I, b: S::I) -> S::I {
        S::to_bits(S::mul_add(S::from_bits(a), S::from_bits(b), S::from_bits(sums)))
    }
}

pub const fn is_float<D: Dot>() -> bool {
    D::CODES == 1
}

/// Bytes of a tensor that make one word.
pub const fn source_bytes<D: Dot>() -> usize {
    if is_float::<D>() { 4 } else { D::CODES }
}

#[inline(always)]
pub fn sums_to_f32<D: Dot>(sums: Words<D>) -> <D::Simd as Simd>::F {
    if is_float::<D>() { D::Simd::from_bits(sums) } else { D::Simd::to_f32(sums) }
}

/// Turns a word of signed codes into what the operand `b` of a product takes.
pub const fn sign_flip<D: Dot>() -> i32 {
    if D::UNSIGNED_B { i32::from_ne_bytes([0x80; 4]) } else { 0 }
}

/// The products of one precision at one level.
pub trait Arithmetic {
    type Simd: Simd;
    /// Queries are its operand `a`, and keys `b`.
    type Scores: Dot<Simd = Self::Simd>;
    /// Values are its operand `a`, and weights `b`.
    type Values: Dot<Simd = Self::Simd>;

    const QUANTIZED: bool = !is_float::<Self::Scores>();
    /// Values are stored as f16, and weights are rounded to it.
    const HALVES: bool = Self::QUANTIZED && is_float::<Self::Values>();
    /// Weights are codes from 0 to 127.
    const CODED_WEIGHTS: bool = !is_float::<Self::Values>();
}

impl<Scores: Dot, Values: Dot<Simd = Scores::Simd>> Arithmetic for (Scores, Values) {
    type Simd = Scores::Simd;
    type Scores = Scores;
    type Values = Values;
}
