//! One f32 row times 8-bit weights, as in decoding. Codes are widened in registers, so the product
//! waits only for memory.
use super::call::{Gemm, Layout};
use super::window::Span;
use crate::simd::{MAX_LANES, Simd, quad};
use crate::{Context, Result};

/// The rows of b that are read side by side. They lie far apart: a core reads several long streams
/// faster than one.
const STREAMS: usize = 4;
const PREFETCH_BYTES: usize = 1024;
/// Less is not worth waking a thread for.
const TASK_BYTES: usize = 48 << 10;
const TASKS_PER_THREAD: usize = 2;

pub fn suits(&Gemm { batch, m, k, a, b, .. }: &Gemm) -> bool {
    (batch, m, a.bits, b.bits) == (1, 1, 32, 8)
        && b.layout == Layout::Rows
        && b.block.is_multiple_of(MAX_LANES)
        && k.is_multiple_of(b.block)
}

pub unsafe fn multiply<S: Simd>(call: &Gemm, context: &mut Context) -> Result {
    let &Gemm { n, k, c, .. } = call;
    let share = n.div_ceil((n * k / TASK_BYTES).clamp(1, context.threads() * TASKS_PER_THREAD));
    context.parallel::<S>(
        n.div_ceil(share),
        0,
        #[inline(always)]
        |task, _| {
            let columns = Span::first(n).piece(task, share);
            let gap = columns.length.div_ceil(STREAMS);
            for first in columns.start..columns.start + gap {
                // Past the last row of b that row is repeated.
                let rows = std::array::from_fn(|i| (first + i * gap).min(columns.end() - 1));
                for (row, sum) in rows.into_iter().zip(dots::<S>(call, rows)) {
                    *c.at(row) = S::reduce_sum(sum);
                }
            }
        },
    )
}

#[inline(always)]
unsafe fn dots<S: Simd>(&Gemm { k, a, b, .. }: &Gemm, rows: [usize; STREAMS]) -> [S::F; STREAMS] {
    let lines = rows.map(|row| b.data.at(row * k));
    let blocks = k / b.block;
    let mut sums = [S::zero(); STREAMS];
    for block in 0..blocks {
        let mut terms = [(S::zero(), S::zero()); STREAMS];
        for ((scale, offset), row) in terms.iter_mut().zip(rows) {
            *scale = S::splat(*b.scales.at(row * blocks + block));
            if !b.offsets.is_null() {
                *offset = S::splat(*b.offsets.at(row * blocks + block));
            }
        }
        for at in (block * b.block..(block + 1) * b.block).step_by(S::LANES) {
            if at.is_multiple_of(quad::LINE_BYTES) {
                for line in lines {
                    quad::prefetch(line.wrapping_add(at + PREFETCH_BYTES));
                }
            }
            let values = S::load(a.data.cast::<f32>().at(at));
            for i in 0..STREAMS {
                let codes = S::to_f32(S::load_i8(lines[i].add(at).cast()));
                sums[i] = S::mul_add(S::mul_add(codes, terms[i].0, terms[i].1), values, sums[i]);
            }
        }
    }
    sums
}
