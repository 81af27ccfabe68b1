//! What the heads of a group share within one chunk: B and C packed, and their product.
use super::Chunk;
use super::product::{Left, Line, lay_out_panels, multiply, row_stride, to_codes};
use crate::attention::Arena;
use crate::gemm::{Arithmetic, Panels};
use crate::ops::ssd::Ssd;
use crate::simd::Simd;
use std::marker::PhantomData;

pub struct Shared<D> {
    /// A row for each token.
    pub c: Left,
    /// A row for each element of the state.
    pub b_transposed: Left,
    b: Panels,
    scores: *mut f32,
    scores_stride: usize,
    arithmetic: PhantomData<D>,
}

impl<D: Arithmetic> Shared<D> {
    pub fn lay_out(&Ssd { chunk, state_dim, .. }: &Ssd, arena: &mut Arena) -> Self {
        Self {
            c: Left::lay_out::<D>(chunk, state_dim, arena),
            b_transposed: Left::lay_out::<D>(state_dim, chunk, arena),
            b: lay_out_panels::<D>(chunk, state_dim, arena),
            scores: arena.take(chunk * row_stride(chunk)),
            scores_stride: row_stride(chunk),
            arithmetic: PhantomData,
        }
    }

    /// `c[token]` times each `b` up to that token, in whole vectors whose rest is unspecified.
    #[inline(always)]
    pub fn scores(&self, token: usize) -> *mut f32 {
        self.scores.wrapping_add(token * self.scores_stride)
    }

    pub unsafe fn prepare(&self, call: &Ssd, chunk: Chunk) {
        D::Simd::vectorize(
            #[inline(always)]
            || {
                self.pack(call, chunk);
                for first in (0..chunk.length).step_by(D::TILE_ROWS) {
                    let rows = D::TILE_ROWS.min(chunk.length - first);
                    let to = (self.scores(first).cast(), self.scores_stride);
                    multiply::<D>(
                        (self.c, first, rows),
                        (self.b, first + rows),
                        0..call.state_dim,
                        to,
                        |_| (),
                    );
                    if D::INTEGER {
                        self.requantize(first..first + rows, call.group_scales(chunk.group));
                    }
                }
            },
        )
    }

    #[inline(always)]
    unsafe fn pack(&self, call: &Ssd, chunk: Chunk) {
        let token_bytes = call.groups * call.state_dim * D::VALUE_BYTES;
        let start = chunk.start(call) * token_bytes + chunk.group * call.state_dim * D::VALUE_BYTES;
        let (b, c) = (call.b.skip(start), call.c.skip(start));
        let flip = if D::UNSIGNED_B { D::ONES << 7 } else { 0 };
        for token in 0..chunk.length {
            let row = |start| Line { start, step_bytes: D::VALUE_BYTES, length: call.state_dim };
            self.c.pack_row::<D>(token, row(c.at(token * token_bytes)));
            row(b.at(token * token_bytes))
                .words::<D>(|word, codes| *self.b.at::<D>(token, word).cast() = codes ^ flip);
        }
        for n in 0..call.state_dim {
            let start = b.at(n * D::VALUE_BYTES);
            let column = Line { start, step_bytes: token_bytes, length: chunk.length };
            self.b_transposed.pack_row::<D>(n, column);
        }
    }

    /// Rounds sums to 8-bit codes, and keeps them as the floats that every head multiplies.
    #[inline(always)]
    unsafe fn requantize(&self, tokens: std::ops::Range<usize>, [b, c, product]: [f32; 3]) {
        let (to_code, to_value) = (D::Simd::splat(c * b / product), D::Simd::splat(product));
        for token in tokens {
            for column in (0..token + 1).step_by(D::LANES) {
                let at = self.scores(token).add(column);
                let scaled = D::Simd::mul(self.c.sums::<D>(token, at.cast()), to_code);
                let codes = D::Simd::to_f32(to_codes::<D::Simd>(scaled));
                D::Simd::store(at, D::Simd::mul(codes, to_value));
            }
        }
    }
}
