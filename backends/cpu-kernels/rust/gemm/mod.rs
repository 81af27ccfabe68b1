//! Matrix products: one driver for f32 and integer codes at every level, over 32-bit words that
//! each hold one f32 or a few codes. `docs/cpu-backends.md` describes the design.
mod ahead;
mod arithmetic;
mod bits;
mod block;
mod clipped;
mod crossed;
mod cursor;
mod direct;
mod fields;
mod finish;
mod narrow;
mod pack;
mod plan;
mod prepacked;
#[cfg(any(
    all(target_arch = "x86_64", not(feature = "avx2-only")),
    all(target_arch = "wasm32", not(target_feature = "relaxed-simd"))
))]
mod recoded;
mod rounds;
mod scratch;
mod shortcuts;
mod strip;
mod swapped;
mod tile;
mod window;

pub use arithmetic::Arithmetic;
#[cfg(target_arch = "x86_64")]
pub use clipped::Avx2Clipped;
pub use narrow::Narrow;
pub use prepacked::prepack;
pub use shortcuts::shortcut;
pub use window::Operand;
#[cfg(feature = "ssd")]
pub use {
    arithmetic::{BLOCK_WORDS, PACKED_STRIDE},
    clipped::clipped_stride,
    pack::Panels,
    tile::{Ahead, Tile, kernel},
};

use crate::ops::gemm::Gemm;
use crate::simd::quad;
use crate::{Context, Ptr, Result, Worker};
use block::{Block, Step};
pub use pack::Rows;
use plan::Plan;
use rounds::Rounds;
use scratch::Scratch;
use window::Span;

pub unsafe fn multiply<D: Arithmetic>(call: &Gemm, context: &mut Context) -> Result {
    if const { !D::INTEGER } && swapped::suits::<D>(call) {
        return swapped::multiply::<D>(call, context);
    }
    multiply_into::<D>(call, context, false).map(drop)
}

/// Gives the place of the sums. f32 sums that are kept `apart` are not written to the result.
unsafe fn multiply_into<D: Arithmetic>(
    call: &Gemm,
    context: &mut Context,
    apart: bool,
) -> Result<Ptr<i32>> {
    let plan = Plan::new::<D>(call, context.threads());
    let apart = apart || plan.segment < plan.k;
    let [a_words, a_sums, block_sums, held] = Rounds::bytes::<D>(call, &plan, context.threads());
    let sums = if apart { 4 * (call.batch * call.m * call.n) as u64 } else { 0 };
    let [sums, memory @ ..] = context.workspace([sums, a_words, a_sums, block_sums, held])?;
    let sums = if apart { sums.cast() } else { call.c.cast() };
    let product = Product { call, plan, layout: Scratch::new::<D>(call, &plan), sums };
    if plan.in_rounds {
        Rounds::new(&product, memory).run::<D>(context)?;
    } else {
        product.at_once::<D>(context)?;
    }
    Ok(sums)
}

struct Product<'a> {
    call: &'a Gemm,
    plan: Plan,
    layout: Scratch,
    /// Where sums build up: in the result, unless that must hold earlier segments or is swapped.
    sums: Ptr<i32>,
}

impl Product<'_> {
    fn steps(&self) -> impl Iterator<Item = Step> {
        let segments = Span::first(self.plan.k).pieces(self.plan.segment);
        segments.flat_map(|segment| {
            segment.pieces(self.plan.depth).map(move |depth| Step { depth, segment })
        })
    }

    /// Each task takes its blocks through the whole summed axis.
    unsafe fn at_once<D: Arithmetic>(&self, context: &mut Context) -> Result {
        let Self { call, plan, layout, .. } = self;
        let (down, across) = (call.m.div_ceil(plan.rows), call.n.div_ceil(plan.columns));
        self.spread::<D>(context, call.batch * down * across, plan.tasks, |index, worker| {
            let scratch = worker.scratch;
            let matrix = index / (down * across);
            let rows = Span::first(call.m).piece(index / across % down, plan.rows);
            let columns = Span::first(call.n).piece(index % across, plan.columns);
            let [sums, b_sums] = [layout.a_sums, layout.b_sums].map(|part| scratch.at(part).cast());
            let a = Rows { words: std::ptr::null_mut(), stride: plan.stride, sums };
            for step in self.steps() {
                let b_is_ready = false;
                Block {
                    product: self,
                    scratch,
                    matrix,
                    rows,
                    columns,
                    step,
                    a,
                    b_sums,
                    b_is_ready,
                }
                .multiply::<D>();
            }
        })
    }

    /// Runs `work(index, worker)` for each index below `count`, in at most `tasks` tasks.
    unsafe fn spread<D: Arithmetic>(
        &self,
        context: &mut Context,
        count: usize,
        tasks: usize,
        work: impl Fn(usize, Worker) + Sync,
    ) -> Result {
        let size = count.div_ceil(tasks);
        context.parallel::<D::Simd>(
            count.div_ceil(size),
            self.layout.bytes as u64,
            |task, worker| {
                (task * size..count.min((task + 1) * size)).for_each(|index| work(index, worker))
            },
        )
    }
}
