//! A run of queries of one head, with the gradients of their outputs.
use crate::Ptr;
use crate::attention::KEY_TILE;
use crate::attention::arithmetic::GROUP;
use crate::attention::head::Rows;
use crate::attention::pack::{self, Panel, Source};
use crate::attention::scratch::Arena;
use crate::ops::attention_backward::AttentionBackward;
use crate::simd::Simd;
use crate::simd::dot::Float;
use std::f64::consts::LOG2_E;

pub const CHUNK_ROWS: usize = KEY_TILE;

/// The chunk's part of `q` or of `dout`, filled up to whole groups with zeros.
pub struct Operand {
    pub length: usize,
    /// For products that sum over the rows: in the tensor itself, or else in `spare`.
    pub rows: *const f32,
    /// For products that sum along each row.
    pub packed: Panel,
    spare: *mut u8,
}

impl Operand {
    fn lay_out(length: usize, arena: &mut Arena) -> Self {
        let steps = length.next_multiple_of(4);
        let packed = Panel::by_group(arena.take(CHUNK_ROWS * steps), steps);
        Self { length, rows: std::ptr::null(), packed, spare: arena.rows(length) }
    }

    unsafe fn pack<S: Simd>(&mut self, tensor: Ptr<f32>, [first, count, end]: [usize; 3]) {
        let rows = Rows::new(tensor.cast(), first..end, 4 * self.length);
        let rows = rows.read(0, count, count.next_multiple_of(GROUP), self.spare);
        pack::along_rows::<Float<S>, false>(rows, self.length, self.packed);
        self.rows = rows.start.cast();
    }
}

pub struct Chunk {
    /// Counts across all heads.
    first: usize,
    pub rows: usize,
    /// The number of keys that each row sees, which never falls. Filler rows see as the last does.
    pub seen: [i32; CHUNK_ROWS],
    /// The log-sum-exp in base 2.
    pub log_totals: [f32; CHUNK_ROWS],
    /// `-scale * dot(out, dout)`.
    pub offsets: [f32; CHUNK_ROWS],
    pub q: Operand,
    pub dout: Operand,
    /// One panel's part of the gradient, as rows of whole vectors.
    pub dq: *mut f32,
}

impl Chunk {
    pub fn lay_out<S: Simd>(call: &AttentionBackward, arena: &mut Arena) -> Self {
        Self {
            first: 0,
            rows: 0,
            seen: [0; CHUNK_ROWS],
            log_totals: [0.0; CHUNK_ROWS],
            offsets: [0.0; CHUNK_ROWS],
            q: Operand::lay_out(call.dim, arena),
            dout: Operand::lay_out(call.value_dim, arena),
            dq: arena.take(CHUNK_ROWS * call.dim.next_multiple_of(S::LANES)),
        }
    }

    /// Becomes a chunk of a K/V head that has `length` keys before its padding.
    pub fn move_to(&mut self, call: &AttentionBackward, head: usize, index: usize, length: usize) {
        let &AttentionBackward { queries, keys, causal, .. } = call;
        let per_head = queries.div_ceil(CHUNK_ROWS);
        let query = index % per_head * CHUNK_ROWS;
        self.first = (head * (call.heads / call.kv_heads) + index / per_head) * queries + query;
        self.rows = CHUNK_ROWS.min(queries - query);
        for (row, seen) in self.seen.iter_mut().enumerate() {
            let hidden = if causal { queries - 1 - query - row.min(self.rows - 1) } else { 0 };
            *seen = keys.saturating_sub(hidden).min(length) as i32;
        }
    }

    pub fn seen_by_any(&self) -> usize {
        self.seen[CHUNK_ROWS - 1] as usize
    }

    pub unsafe fn pack<S: Simd>(&mut self, call: &AttentionBackward) {
        let rows = [self.first, self.rows, call.batch * call.heads * call.queries];
        self.q.pack::<S>(call.q, rows);
        self.dout.pack::<S>(call.dout, rows);
        self.dq.write_bytes(0, CHUNK_ROWS * call.dim.next_multiple_of(S::LANES));
        self.log_totals[self.rows..].fill(0.0);
        self.offsets[self.rows..].fill(0.0);
        S::vectorize(
            #[inline(always)]
            move || {
                for row in 0..self.rows {
                    let start = (self.first + row) * call.value_dim;
                    let along = dot::<S>(call.out.at(start), call.dout.at(start), call.value_dim);
                    self.offsets[row] = -call.scale * along;
                    let log_sum_exp = f64::from(*call.log_sum_exp.at(self.first + row));
                    self.log_totals[row] = (log_sum_exp * LOG2_E) as f32;
                }
            },
        )
    }

    /// What to prefetch while the chunk meets a panel's tile: rows that will soon be needed.
    pub fn upcoming(&self, call: &AttentionBackward, tile: usize) -> [Source; 2] {
        let rows = |tensor: Ptr<f32>, first: usize, length: usize| {
            let end = if tile < 2 { call.batch * call.heads * call.queries } else { 0 };
            Rows::new(tensor.cast(), first..end, 4 * length).onward(0)
        };
        let next = self.first + self.rows;
        match tile {
            0 => [rows(call.q, next, call.dim), rows(call.dout, next, call.value_dim)],
            _ => [rows(call.out, next, call.value_dim), rows(call.dq, self.first, call.dim)],
        }
    }

    pub unsafe fn clear_dq(&self, call: &AttentionBackward) {
        call.dq.at(self.first * call.dim).write_bytes(0, self.rows * call.dim);
    }

    /// With `adds`, earlier panels have written theirs.
    pub unsafe fn write_dq<S: Simd>(&self, call: &AttentionBackward, adds: bool) {
        let (dim, rows, from, to) =
            (call.dim, self.rows, self.dq, call.dq.at(self.first * call.dim));
        let (whole, rest) = (dim - dim % S::LANES, dim % S::LANES);
        S::vectorize(
            #[inline(always)]
            move || {
                for row in 0..rows {
                    let from = from.add(row * dim.next_multiple_of(S::LANES));
                    let to = to.add(row * dim);
                    for at in (0..whole).step_by(S::LANES) {
                        let earlier = if adds { S::load(to.add(at)) } else { S::zero() };
                        S::store(to.add(at), S::add(earlier, S::load(from.add(at))));
                    }
                    if rest > 0 {
                        let earlier = S::load_partial(to.add(whole), if adds { rest } else { 0 });
                        let sum = S::add(earlier, S::load(from.add(whole)));
                        S::store_partial(to.add(whole), sum, rest);
                    }
                }
            },
        )
    }
}

#[inline(always)]
unsafe fn dot<S: Simd>(a: *const f32, b: *const f32, length: usize) -> f32 {
    let (whole, rest) = (length - length % S::LANES, length % S::LANES);
    let mut sum = S::zero();
    for at in (0..whole).step_by(S::LANES) {
        sum = S::mul_add(S::load(a.add(at)), S::load(b.add(at)), sum);
    }
    if rest > 0 {
        let (a, b) = (S::load_partial(a.add(whole), rest), S::load_partial(b.add(whole), rest));
        sum = S::mul_add(a, b, sum);
    }
    S::reduce_sum(sum)
}
