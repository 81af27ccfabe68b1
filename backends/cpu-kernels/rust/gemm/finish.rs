//! Turns the sums of one block of the summed axis into its share of the result.
//!
//! With values `code * scale + offset`, a sum of products over `depth` codes is
//! `a_scale * (b_scale * sum + b_offset * a_sum) + a_offset * (b_scale * b_sum + b_offset * depth)`.
//! It is linear, so blocks add up in the result, and no integer sum gets near overflow.
use super::arithmetic::Arithmetic;
use super::window::Span;
use crate::ops::gemm::{Gemm, Scales, Side};
use crate::simd::Simd;

impl Side {
    /// The scale and offset of a row, counted through the batch.
    #[inline(always)]
    unsafe fn affine(&self, row: usize) -> (f32, f32) {
        let group = match self.scaling {
            Scales::None => return (1.0, 0.0),
            Scales::Tensor => 0,
            Scales::Row => row,
        };
        (*self.scales.at(group), if self.offsets.is_null() { 0.0 } else { *self.offsets.at(group) })
    }
}

/// The terms of b for some columns of the result, each list padded to whole vectors.
#[derive(Clone, Copy)]
pub struct ColumnTerms {
    scales: *mut f32,
    offsets: *mut f32,
    /// The sums of each column's values.
    totals: *mut f32,
}

impl ColumnTerms {
    pub const LISTS: usize = 3;

    pub unsafe fn new(memory: *mut f32, capacity: usize) -> Self {
        Self { scales: memory, offsets: memory.add(capacity), totals: memory.add(2 * capacity) }
    }

    /// `columns` count through the batch. Without `code_sums` they are taken as zero.
    #[inline(always)]
    pub unsafe fn fill<S: Simd>(
        self,
        b: &Side,
        columns: Span,
        depth: usize,
        code_sums: Option<*const i32>,
    ) {
        let (scale, offset) = b.affine(0);
        for i in (0..columns.length).step_by(S::LANES) {
            let (mut scales, mut offsets) = (S::splat(scale), S::splat(offset));
            if b.scaling == Scales::Row {
                let count = columns.length - i;
                scales = load_some::<S>(b.scales.at(columns.start + i), count);
                if !b.offsets.is_null() {
                    offsets = load_some::<S>(b.offsets.at(columns.start + i), count);
                }
            }
            let mut totals = S::mul(offsets, S::splat(depth as f32));
            if let Some(sums) = code_sums {
                totals = S::mul_add(scales, S::to_f32(S::load_i(sums.add(i))), totals);
            }
            S::store(self.scales.add(i), scales);
            S::store(self.offsets.add(i), offsets);
            S::store(self.totals.add(i), totals);
        }
    }

    #[inline(always)]
    pub fn skip(self, columns: usize) -> Self {
        let [scales, offsets, totals] =
            [self.scales, self.offsets, self.totals].map(|list| list.wrapping_add(columns));
        Self { scales, offsets, totals }
    }
}

#[inline(always)]
unsafe fn load_some<S: Simd>(from: *const f32, count: usize) -> S::F {
    if count >= S::LANES { S::load(from) } else { S::load_partial(from, count) }
}

/// A rectangle of sums, and its place in the result.
pub struct Patch {
    pub sums: *const i32,
    pub sums_stride: usize,
    /// Counted through the batch.
    pub rows: Span,
    pub columns: Span,
    /// The sums of the codes of these rows of a.
    pub a_sums: *const i32,
    pub terms: ColumnTerms,
    /// Whether earlier blocks have written the result.
    pub accumulate: bool,
}

pub unsafe fn finish<D: Arithmetic<Simd = S>, S: Simd>(call: &Gemm, patch: &Patch) {
    S::vectorize(
        #[inline(always)]
        || {
            let (terms, has_offsets) = (patch.terms, call.has_offsets());
            for i in 0..patch.rows.length {
                let row = patch.rows.start + i;
                let a_sum = if D::INTEGER { *patch.a_sums.add(i) } else { 0 };
                let line = Line::<S> {
                    sums: patch.sums.add(i * patch.sums_stride),
                    bias: S::splat_i(a_sum * D::BIAS),
                    to: call.c.at(row * call.n + patch.columns.start),
                    length: patch.columns.length,
                    accumulate: patch.accumulate,
                };
                if !D::INTEGER || call.integer_result {
                    line.write(
                        #[inline(always)]
                        |_, sums| S::from_bits(sums),
                        #[inline(always)]
                        |a, b| S::from_bits(D::add(S::to_bits(a), S::to_bits(b))),
                    );
                    continue;
                }
                let (scale, offset) = call.a.affine(row);
                let (scale, offset, a_sum) =
                    (S::splat(scale), S::splat(offset), S::splat(a_sum as f32));
                line.write(
                    #[inline(always)]
                    |at, sums| {
                        let scaled = S::mul(S::to_f32(sums), S::load(terms.scales.add(at)));
                        if !has_offsets {
                            return S::mul(scale, scaled);
                        }
                        let by_codes = S::mul_add(S::load(terms.offsets.add(at)), a_sum, scaled);
                        S::mul_add(scale, by_codes, S::mul(offset, S::load(terms.totals.add(at))))
                    },
                    #[inline(always)]
                    |a, b| S::add(a, b),
                );
            }
        },
    )
}

struct Line<S: Simd> {
    sums: *const i32,
    bias: S::I,
    to: *mut f32,
    length: usize,
    accumulate: bool,
}

impl<S: Simd> Line<S> {
    #[inline(always)]
    unsafe fn write(
        &self,
        convert: impl Fn(usize, S::I) -> S::F,
        add: impl Fn(S::F, S::F) -> S::F,
    ) {
        let (whole, rest) = (self.length / S::LANES * S::LANES, self.length % S::LANES);
        for vector in 0..self.length / S::LANES {
            let at = vector * S::LANES;
            let share = convert(at, S::sub_i(S::load_i(self.sums.add(at)), self.bias));
            let to = self.to.add(at);
            S::store(to, if self.accumulate { add(S::load(to), share) } else { share });
        }
        if rest > 0 {
            let share = convert(whole, S::sub_i(S::load_i(self.sums.add(whole)), self.bias));
            let to = self.to.add(whole);
            let total = if self.accumulate { add(S::load_partial(to, rest), share) } else { share };
            S::store_partial(to, total, rest);
        }
    }
}
