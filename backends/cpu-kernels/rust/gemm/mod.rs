//! Matrix products: one driver for f32 and integer codes at every level, over 32-bit words that
//! each hold one f32 or a few codes. `docs/cpu-backends.md` describes the design.
mod arithmetic;
mod block;
mod direct;
mod finish;
mod pack;
mod plan;
mod prepacked;
mod quad;
mod tile;
mod window;

pub use arithmetic::{Arithmetic, Float};
pub use prepacked::prepack;
pub use window::Operand;

use crate::ops::gemm::Gemm;
use crate::{Context, Result};
use block::{Block, Scratch, chunk_rows};
use pack::{ROW_GROUP, Rows, pack_rows};
use plan::{Left, Plan};
use window::Span;

pub unsafe fn multiply<D: Arithmetic>(call: &Gemm, context: &mut Context) -> Result {
    let plan = Plan::new::<D>(call, context.threads());
    let product = Product { call, plan, layout: Scratch::new::<D>(call, &plan) };
    if plan.left == Left::Shared {
        product.in_rounds::<D>(context)
    } else {
        product.at_once::<D>(context)
    }
}

struct Product<'a> {
    call: &'a Gemm,
    plan: Plan,
    layout: Scratch,
}

impl Product<'_> {
    /// Each task takes its blocks through the whole summed axis.
    unsafe fn at_once<D: Arithmetic>(&self, context: &mut Context) -> Result {
        let Self { call, plan, layout } = self;
        let (down, across) = (call.m.div_ceil(plan.rows), call.n.div_ceil(plan.columns));
        self.spread::<D>(context, call.batch * down * across, plan.tasks, |index, scratch| {
            let matrix = index / (down * across);
            let rows = Span::first(call.m).piece(index / across % down, plan.rows);
            let columns = Span::first(call.n).piece(index % across, plan.columns);
            for depth in Span::first(call.k).pieces(plan.depth) {
                Block { call, plan, layout, scratch, matrix, rows, columns, depth }
                    .multiply::<D>(None);
            }
        })
    }

    /// All threads pack a slab of a, and then multiply it by their own columns.
    unsafe fn in_rounds<D: Arithmetic>(&self, context: &mut Context) -> Result {
        let Self { call, plan, layout } = self;
        let capacity = plan.slab_rows.next_multiple_of(ROW_GROUP) as u64;
        let [words, sums] = context.workspace([4 * capacity * plan.stride as u64, 4 * capacity])?;
        let chunk = chunk_rows::<D>(call);
        let across = call.n.div_ceil(plan.columns);
        for matrix in 0..call.batch {
            for slab in Span::first(call.m).pieces(plan.slab_rows) {
                let packed = |rows: Span| {
                    let all = Rows {
                        words: words.cast().at(0),
                        stride: plan.stride,
                        sums: sums.cast().at(0),
                    };
                    all.skip(rows.start - slab.start)
                };
                for depth in Span::first(call.k).pieces(plan.depth) {
                    let packers = plan.tasks.min(slab.length.div_ceil(64));
                    self.spread::<D>(
                        context,
                        slab.length.div_ceil(chunk),
                        packers,
                        |index, scratch| {
                            let rows = slab.piece(index, chunk);
                            let window =
                                call.left().window(matrix, rows, depth, scratch.at(layout.staging));
                            pack_rows::<D>(&window, packed(rows));
                        },
                    )?;
                    let blocks = slab.length.div_ceil(plan.rows) * across;
                    self.spread::<D>(context, blocks, plan.tasks, |index, scratch| {
                        let rows = slab.piece(index / across, plan.rows);
                        let columns = Span::first(call.n).piece(index % across, plan.columns);
                        Block { call, plan, layout, scratch, matrix, rows, columns, depth }
                            .multiply::<D>(Some(packed(rows)));
                    })?;
                }
            }
        }
        Ok(())
    }

    /// Runs `work(index, scratch)` for each index below `count`, in at most `tasks` tasks.
    unsafe fn spread<D: Arithmetic>(
        &self,
        context: &mut Context,
        count: usize,
        tasks: usize,
        work: impl Fn(usize, crate::Ptr<u8>) + Sync,
    ) -> Result {
        let size = count.div_ceil(tasks);
        context.parallel::<D::Simd>(
            count.div_ceil(size),
            self.layout.bytes as u64,
            |task, worker| {
                (task * size..count.min((task + 1) * size))
                    .for_each(|index| work(index, worker.scratch))
            },
        )
    }
}
