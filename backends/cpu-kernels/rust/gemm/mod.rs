//! Matrix products: one driver for f32 and integer codes at every level, over 32-bit words that
//! each hold one f32 or a few codes. `docs/cpu-backends.md` describes the design.
mod arithmetic;
mod bits;
mod block;
mod direct;
mod finish;
mod narrow;
mod pack;
mod plan;
mod prepacked;
mod scratch;
mod tile;
mod window;

pub use arithmetic::{Arithmetic, Float};
pub use narrow::Narrow;
pub use prepacked::prepack;
pub use window::Operand;
#[cfg(feature = "ssd")]
pub use {
    arithmetic::{BLOCK_WORDS, PACKED_STRIDE},
    pack::Panels,
    tile::{Ahead, Tile, kernel},
};

use crate::ops::gemm::Gemm;
use crate::simd::quad;
use crate::{Context, Ptr, Result};
use block::{Block, Step};
pub use pack::Rows;
use pack::{ROW_GROUP, pack_rows};
use plan::{Left, Plan};
use scratch::{Scratch, chunk_rows};
use window::Span;

pub unsafe fn multiply<D: Arithmetic>(call: &Gemm, context: &mut Context) -> Result {
    let plan = Plan::new::<D>(call, context.threads());
    let bytes_if = |needed: bool, words: u64| if needed { 4 * words } else { 0 };
    let (shared, segmented) = (plan.left == Left::Shared, plan.segment < plan.k);
    let slab_rows = plan.slab_rows.next_multiple_of(ROW_GROUP) as u64;
    let padded_n = call.n.next_multiple_of(plan.columns) as u64;
    let [sums, a_words, a_sums, b_sums] = context.workspace([
        bytes_if(segmented, (call.batch * call.m * call.n) as u64),
        bytes_if(shared, slab_rows * plan.stride as u64),
        bytes_if(shared, slab_rows),
        bytes_if(shared, slab_rows.div_ceil(plan.rows as u64) * padded_n),
    ])?;
    let sums = if segmented { sums.cast() } else { call.c.cast() };
    let product = Product { call, plan, layout: Scratch::new::<D>(call, &plan), sums };
    if shared {
        product.in_rounds::<D>(context, [a_words, a_sums, b_sums].map(Ptr::cast))
    } else {
        product.at_once::<D>(context)
    }
}

struct Product<'a> {
    call: &'a Gemm,
    plan: Plan,
    layout: Scratch,
    /// Where sums build up: in the result, unless that must hold earlier segments.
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
        self.spread::<D>(context, call.batch * down * across, plan.tasks, |index, scratch| {
            let matrix = index / (down * across);
            let rows = Span::first(call.m).piece(index / across % down, plan.rows);
            let columns = Span::first(call.n).piece(index % across, plan.columns);
            let [sums, b_sums] = [layout.a_sums, layout.b_sums].map(|part| scratch.at(part).cast());
            let a = Rows { words: std::ptr::null_mut(), stride: plan.stride, sums };
            for step in self.steps() {
                Block { product: self, scratch, matrix, rows, columns, step, a, b_sums }
                    .multiply::<D>();
            }
        })
    }

    /// All threads pack a slab of a, and then multiply it by their own columns.
    unsafe fn in_rounds<D: Arithmetic>(
        &self,
        context: &mut Context,
        [a_words, a_sums, b_sums]: [Ptr<i32>; 3],
    ) -> Result {
        const PACKER_ROWS: usize = 64;
        let Self { call, plan, layout, .. } = self;
        let chunk = chunk_rows::<D>(call, plan);
        let across = call.n.div_ceil(plan.columns);
        for matrix in 0..call.batch {
            for slab in Span::first(call.m).pieces(plan.slab_rows) {
                let packed = |rows: Span| {
                    let all =
                        Rows { words: a_words.at(0), stride: plan.stride, sums: a_sums.at(0) };
                    all.skip(rows.start - slab.start)
                };
                let packers = plan.tasks.min(slab.length.div_ceil(PACKER_ROWS));
                let blocks = slab.length.div_ceil(plan.rows) * across;
                for step in self.steps() {
                    self.spread::<D>(
                        context,
                        slab.length.div_ceil(chunk),
                        packers,
                        |index, scratch| {
                            let rows = slab.piece(index, chunk);
                            let window = call.left().window::<D>(
                                matrix,
                                rows,
                                step.depth,
                                scratch.at(layout.staging),
                            );
                            pack_rows::<D>(&window, packed(rows), step.continues());
                        },
                    )?;
                    self.spread::<D>(context, blocks, plan.tasks, |index, scratch| {
                        let rows = slab.piece(index / across, plan.rows);
                        let columns = Span::first(call.n).piece(index % across, plan.columns);
                        let (a, b_sums) = (packed(rows), b_sums.at(index * plan.columns));
                        Block { product: self, scratch, matrix, rows, columns, step, a, b_sums }
                            .multiply::<D>();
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
        work: impl Fn(usize, Ptr<u8>) + Sync,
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
