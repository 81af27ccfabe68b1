//! The operands of one K/V head. The queries of all the heads that share it are its rows.
use super::arithmetic::{Arithmetic, GROUP};
use super::pack::{Source, scale_rows, widen_halves};
use super::{KEY_TILE, key_count};
use crate::Ptr;
use crate::ops::attention::Attention;
use crate::simd::{MAX_LANES, Simd};
use std::f32::consts::LOG2_E;
use std::f64::consts::LN_2;
use std::ops::Range;

/// No load is wider.
pub const VECTOR_BYTES: usize = 4 * MAX_LANES;

/// A tensor's rows, from one head's first to the last of all.
#[derive(Clone, Copy)]
pub struct Rows {
    start: *const u8,
    row_bytes: usize,
    to_end: usize,
}

impl Rows {
    /// `rows` ends where the tensor does.
    pub fn new(tensor: Ptr<u8>, rows: Range<usize>, row_bytes: usize) -> Self {
        Self { start: tensor.at(rows.start * row_bytes), row_bytes, to_end: rows.len() }
    }

    /// `count` rows from `first`, then rows of zeros up to `padded`. A load may start anywhere in
    /// them on a multiple of its width within a row. Where the tensor cannot serve so, they are
    /// copied to `spare`, which spares every kernel its edge cases.
    pub unsafe fn read(self, first: usize, count: usize, padded: usize, spare: *mut u8) -> Source {
        let Self { row_bytes, .. } = self;
        let start = self.start.add(first * row_bytes);
        let overrun = row_bytes.next_multiple_of(VECTOR_BYTES) - row_bytes;
        if count == padded && (self.to_end - first - count) * row_bytes >= overrun {
            return Source { start, row_bytes, rows: padded };
        }
        spare.copy_from_nonoverlapping(start, count * row_bytes);
        spare.add(count * row_bytes).write_bytes(0, (padded - count) * row_bytes + overrun);
        Source { start: spare, row_bytes, rows: padded }
    }

    /// The whole groups among the rows that the tensor has from `first` on.
    pub fn onward(self, first: usize) -> Source {
        let rows = self.to_end.saturating_sub(first) / GROUP * GROUP;
        Source {
            start: self.start.wrapping_add(first * self.row_bytes),
            row_bytes: self.row_bytes,
            rows,
        }
    }

    /// Copies a row, and fills up its last vector with zeros.
    pub unsafe fn copy_row(self, row: usize, to: *mut u8) {
        to.write_bytes(0, self.row_bytes.next_multiple_of(VECTOR_BYTES));
        to.copy_from_nonoverlapping(self.start.add(row * self.row_bytes), self.row_bytes);
    }
}

/// Room for [`KEY_TILE`] rows of floats, and a vector more, twice.
#[derive(Clone, Copy)]
pub struct Spare {
    pub rows: *mut u8,
    pub widened: *mut f32,
}

pub struct Head<'a> {
    pub call: &'a Attention,
    /// Counts across the batch.
    index: usize,
    /// The keys before the padding, which is never used.
    pub length: usize,
    pub q: Rows,
    pub k: Rows,
    pub v: Rows,
}

impl<'a> Head<'a> {
    pub unsafe fn new<A: Arithmetic>(call: &'a Attention, index: usize) -> Self {
        let score_bytes = if A::QUANTIZED { 1 } else { 4 };
        let value_bytes = if A::HALVES { 2 } else { score_bytes };
        let rows = |tensor: Ptr<u8>, rows: usize, row_bytes: usize| {
            Rows::new(tensor, index * rows..call.batch * call.kv_heads * rows, row_bytes)
        };
        Self {
            call,
            index,
            length: key_count(call.key_lengths, index / call.kv_heads, call.keys),
            q: rows(call.q, call.rows_per_kv_head(), call.dim * score_bytes),
            k: rows(call.k, call.key_capacity, call.dim * score_bytes),
            v: rows(call.v, call.key_capacity, call.value_dim * value_bytes),
        }
    }

    /// Calls `visit(i, visible, scale)` for the row `first + i`, with the number of keys that it
    /// sees and the factor of its scores.
    #[inline(always)]
    pub unsafe fn each_row<A: Arithmetic>(
        &self,
        first: usize,
        count: usize,
        mut visit: impl FnMut(usize, usize, f32),
    ) {
        let &Attention { queries, keys, query_group, causal, .. } = self.call;
        let row = self.index * self.call.rows_per_kv_head() + first;
        let mut query = row % queries;
        let mut group = row / queries * queries.div_ceil(query_group) + query / query_group;
        let mut in_group = query % query_group;
        for i in 0..count {
            let hidden = if causal { queries - 1 - query } else { 0 };
            let code_scale = if A::QUANTIZED { *self.call.q_scales.at(group) } else { 1.0 };
            let seen = keys.saturating_sub(hidden).min(self.length);
            visit(i, seen, code_scale * self.call.scale * LOG2_E);
            (query, in_group) = (query + 1, in_group + 1);
            if query == queries || in_group == query_group {
                (group, in_group) = (group + 1, 0);
            }
            if query == queries {
                query = 0;
            }
        }
    }

    /// Writes the scale of each of `count` keys.
    #[inline(always)]
    pub unsafe fn key_scales(&self, first: usize, count: usize, to: &mut [f32; KEY_TILE]) {
        let &Attention { key_capacity, key_group, k_scales, .. } = self.call;
        let scales = k_scales.skip(self.index * key_capacity.div_ceil(key_group));
        if key_group == 1 {
            return to[..count].copy_from_slice(scales.slice(first, count));
        }
        let mut done = 0;
        while done < count {
            let key = first + done;
            let run = (key_group - key % key_group).min(count - done);
            to[done..done + run].fill(*scales.at(key / key_group));
            done += run;
        }
    }

    #[inline(always)]
    pub unsafe fn keys(&self, first: usize, count: usize, spare: Spare) -> Source {
        self.k.read(first, count, count.next_multiple_of(GROUP), spare.rows)
    }

    /// Rows of f32 or of codes.
    #[inline(always)]
    pub unsafe fn values<A: Arithmetic>(&self, first: usize, count: usize, spare: Spare) -> Source {
        let rows = self.v.read(first, count, count.next_multiple_of(GROUP), spare.rows);
        if !A::HALVES {
            return rows;
        }
        let widened = widen_halves::<<A::Simd as Simd>::Plain>(rows, spare.widened);
        let &Attention { key_capacity, value_dim, v_scales, .. } = self.call;
        if !v_scales.is_null() {
            let scales = v_scales.slice(self.index * key_capacity + first, count);
            // Nearly all scales are 1.
            if scales.iter().fold(0, |bits, scale| bits | (scale.to_bits() ^ 1f32.to_bits())) != 0 {
                scale_rows(spare.widened, value_dim, scales);
            }
        }
        widened
    }

    /// One scale for each channel, if the values are codes.
    #[inline(always)]
    pub fn value_scales(&self) -> *const f32 {
        self.call.v_scales.at(self.index * self.call.value_dim)
    }

    /// Writes a row's log-sum-exp, if it is wanted. `max` is the largest score in base 2.
    pub unsafe fn write_log_sum_exp(&self, row: usize, seen: usize, max: f32, total: f32) {
        if self.call.log_sum_exp.is_null() {
            return;
        }
        let value = if seen > 0 { f64::from(max) * LN_2 + f64::from(total.ln()) } else { 0.0 };
        *self.call.log_sum_exp.at(self.index * self.call.rows_per_kv_head() + row) = value as f32;
    }

    #[inline(always)]
    pub fn out(&self, row: usize) -> *mut f32 {
        self.call.out.at((self.index * self.call.rows_per_kv_head() + row) * self.call.value_dim)
    }
}
