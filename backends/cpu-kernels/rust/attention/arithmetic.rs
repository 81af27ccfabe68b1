//! What differs between the precisions: the two products, and how weights are rounded.
use crate::simd::Simd;
use crate::simd::dot::{Dot, Words};

/// Keys, or channels of the values, that one pass of a product covers.
pub const GROUP: usize = 4;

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
