//! Turns exact sums of codes into results. With values `code * scale + offset`, a sum of products
//! over `depth` codes is
//! `a_scale * (b_scale * sum + b_offset * a_sum) + a_offset * (b_scale * b_sum + b_offset * depth)`.
use super::arithmetic::Arithmetic;
use super::call::{Gemm, Scales, Side};
use super::window::Span;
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

    #[inline(always)]
    pub fn skip(self, columns: usize) -> Self {
        let [scales, offsets, totals] =
            [self.scales, self.offsets, self.totals].map(|list| list.wrapping_add(columns));
        Self { scales, offsets, totals }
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
}

/// The terms of a for one row of the result.
#[derive(Clone, Copy, Default)]
pub struct RowTerms {
    /// What the biased codes of b have added to each sum.
    bias: i32,
    scale: f32,
    offset: f32,
    code_sum: f32,
}

impl RowTerms {
    /// `row` counts through the batch.
    #[inline(always)]
    pub unsafe fn new<D: Arithmetic>(a: &Side, row: usize, code_sum: i32) -> Self {
        let (scale, offset) = a.affine(row);
        Self { bias: code_sum.wrapping_mul(D::BIAS), scale, offset, code_sum: code_sum as f32 }
    }

    /// The results for a vector of sums, from column `at` of `columns`.
    #[inline(always)]
    pub unsafe fn scaled<S: Simd>(
        self,
        sums: S::I,
        columns: ColumnTerms,
        at: usize,
        has_offsets: bool,
    ) -> S::F {
        let exact = S::to_f32(S::sub_i(sums, S::splat_i(self.bias)));
        let scaled = S::mul(exact, S::load(columns.scales.add(at)));
        if !has_offsets {
            return S::mul(S::splat(self.scale), scaled);
        }
        let by_codes =
            S::mul_add(S::load(columns.offsets.add(at)), S::splat(self.code_sum), scaled);
        let by_offset = S::mul(S::splat(self.offset), S::load(columns.totals.add(at)));
        S::mul_add(S::splat(self.scale), by_codes, by_offset)
    }
}

#[inline(always)]
pub unsafe fn load_some<S: Simd>(from: *const f32, count: usize) -> S::F {
    if count >= S::LANES { S::load(from) } else { S::load_partial(from, count) }
}

/// Sets `to[at]` to `value(from[at], at)`, or adds that to it, for a vector of places at a time.
#[inline(always)]
unsafe fn map_line<S: Simd>(
    (from, to): (*const f32, *mut f32),
    length: usize,
    add: Option<impl Fn(S::F, S::F) -> S::F>,
    value: impl Fn(S::I, usize) -> S::F,
) {
    let (whole, rest) = (length / S::LANES * S::LANES, length % S::LANES);
    for vector in 0..length / S::LANES {
        let at = vector * S::LANES;
        let mut result = value(S::to_bits(S::load(from.add(at))), at);
        if let Some(add) = &add {
            result = add(S::load(to.add(at)), result);
        }
        S::store(to.add(at), result);
    }
    if rest > 0 {
        let mut result = value(S::to_bits(S::load_partial(from.add(whole), rest)), whole);
        if let Some(add) = &add {
            result = add(S::load_partial(to.add(whole), rest), result);
        }
        S::store_partial(to.add(whole), result, rest);
    }
}

/// Copies or adds a row of sums that a kernel could not write in place.
#[inline(always)]
pub unsafe fn merge<D: Arithmetic<Simd = S>, S: Simd>(
    from: *const i32,
    to: *mut i32,
    length: usize,
    accumulate: bool,
) {
    map_line::<S>(
        (from.cast(), to.cast()),
        length,
        accumulate.then_some(
            #[inline(always)]
            |a, b| S::from_bits(D::add(S::to_bits(a), S::to_bits(b))),
        ),
        #[inline(always)]
        |sums, _| S::from_bits(sums),
    )
}

/// Copies a row of sums, and fills up its last vector with zeros.
#[inline(always)]
pub unsafe fn copy_to_vectors<S: Simd>(from: *const i32, to: *mut i32, length: usize) {
    for at in (0..length).step_by(S::LANES) {
        S::store(to.add(at).cast(), load_some::<S>(from.add(at).cast(), length - at));
    }
}

/// A rectangle of complete sums.
pub struct Patch {
    /// Laid out as the result is, and mostly in its very place.
    pub sums: *const i32,
    /// Counted through the batch.
    pub rows: Span,
    pub columns: Span,
    /// The sums of the codes of these rows of a.
    pub a_sums: *const i32,
    pub terms: ColumnTerms,
    /// Whether an earlier part of a very long axis has written the result.
    pub accumulate: bool,
}

pub unsafe fn finish<D: Arithmetic<Simd = S>, S: Simd>(call: &Gemm, patch: &Patch) {
    S::vectorize(
        #[inline(always)]
        || {
            let (terms, has_offsets) = (patch.terms, call.has_offsets());
            let add = patch.accumulate.then_some(
                #[inline(always)]
                |a, b| S::add(a, b),
            );
            for i in 0..patch.rows.length {
                let row = patch.rows.start + i;
                let first = row * call.n + patch.columns.start;
                let line = (patch.sums.add(first).cast(), call.c.at(first));
                let row = RowTerms::new::<D>(&call.a, row, *patch.a_sums.add(i));
                let integer_result = call.integer_result;
                map_line::<S>(
                    line,
                    patch.columns.length,
                    add,
                    #[inline(always)]
                    |sums, at| {
                        if integer_result {
                            return S::from_bits(S::sub_i(sums, S::splat_i(row.bias)));
                        }
                        row.scaled::<S>(sums, terms, at, has_offsets)
                    },
                );
            }
        },
    )
}
