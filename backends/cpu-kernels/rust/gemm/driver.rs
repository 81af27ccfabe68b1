//! Plans a product, and hands its blocks to threads.
use super::arithmetic::Arithmetic;
use super::block::Block;
use super::call::Gemm;
use super::packed::Rows;
use super::plan::Plan;
use super::product::Product;
use super::rounds::Rounds;
use super::scratch::Scratch;
use super::window::Span;
use crate::{Context, Ptr, Result};

pub unsafe fn multiply<D: Arithmetic>(call: &Gemm, context: &mut Context) -> Result {
    multiply_into::<D>(call, context, false).map(drop)
}

/// Gives the place of the sums. f32 sums that are kept `apart` are not written to the result.
pub unsafe fn multiply_into<D: Arithmetic>(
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

impl Product<'_> {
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
}
