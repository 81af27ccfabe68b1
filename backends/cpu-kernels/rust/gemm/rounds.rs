//! Runs a product one step along the summed axis at a time. Blocks are numbered down each column of
//! blocks, so a thread packs a part of b once and keeps it for all the rows that it gets.
use super::arithmetic::Arithmetic;
use super::block::Block;
use super::call::Gemm;
use super::pack::pack_rows;
use super::packed::{ROW_GROUP, Rows};
use super::plan::{Left, Plan, Route};
use super::product::{Product, Step};
use super::scratch::chunk_rows;
use super::window::Span;
use crate::{Context, Ptr, Result};

/// The block whose part of b is in a thread's scratch memory.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct Held(Option<usize>);

pub struct Rounds<'a> {
    product: &'a Product<'a>,
    /// A slab of a and the sums of its codes, if it is [`Left::Shared`].
    a_words: Ptr<i32>,
    a_sums: Ptr<i32>,
    /// For each block, the sums of the codes of its part of b, and then of its own rows of a.
    block_sums: Ptr<i32>,
    /// For each thread.
    held: Ptr<Held>,
}

/// How many matrices of the batch are in a round.
fn matrices_at_once(call: &Gemm, plan: &Plan) -> usize {
    if plan.left == Left::Shared { 1 } else { call.batch }
}

fn sums_in_block<D: Arithmetic>(plan: &Plan) -> usize {
    if D::INTEGER { plan.columns + plan.rows.next_multiple_of(ROW_GROUP) } else { 0 }
}

impl<'a> Rounds<'a> {
    /// The sizes of the areas that [`Self::new`] takes.
    pub fn bytes<D: Arithmetic>(call: &Gemm, plan: &Plan, threads: usize) -> [u64; 4] {
        if !plan.in_rounds {
            return [0; 4];
        }
        let shared_rows = if plan.left == Left::Shared { plan.slab_rows } else { 0 };
        let shared_rows = shared_rows.next_multiple_of(ROW_GROUP) as u64;
        let blocks = plan.slab_rows.div_ceil(plan.rows) * call.n.div_ceil(plan.columns);
        [
            4 * shared_rows * plan.stride as u64,
            4 * shared_rows,
            4 * (matrices_at_once(call, plan) * blocks) as u64 * sums_in_block::<D>(plan) as u64,
            (threads * size_of::<Held>()) as u64,
        ]
    }

    pub fn new(product: &'a Product, memory: [Ptr<u8>; 4]) -> Self {
        let [a_words, a_sums, block_sums, held] = memory.map(Ptr::cast);
        Self { product, a_words, a_sums, block_sums, held: held.cast() }
    }

    pub unsafe fn run<D: Arithmetic>(&self, context: &mut Context) -> Result {
        let Product { call, plan, .. } = self.product;
        for matrices in Span::first(call.batch).pieces(matrices_at_once(call, plan)) {
            for slab in Span::first(call.m).pieces(plan.slab_rows) {
                for step in self.product.steps() {
                    if plan.left == Left::Shared {
                        self.pack_slab::<D>(context, matrices.start, slab, step)?;
                    }
                    self.multiply::<D>(context, matrices, slab, step)?;
                }
            }
        }
        Ok(())
    }

    fn shared_rows(&self, slab: Span, rows: Span) -> Rows {
        let (words, sums) = (self.a_words.at(0), self.a_sums.at(0));
        Rows { words, stride: self.product.plan.stride, sums }.skip(rows.start - slab.start)
    }

    unsafe fn pack_slab<D: Arithmetic>(
        &self,
        context: &mut Context,
        matrix: usize,
        slab: Span,
        step: Step,
    ) -> Result {
        const PACKER_ROWS: usize = 64;
        let Product { call, plan, layout, .. } = self.product;
        let chunk = chunk_rows::<D>(call, plan);
        let packers = plan.tasks.min(slab.length.div_ceil(PACKER_ROWS));
        self.product.spread::<D>(context, slab.length.div_ceil(chunk), packers, |index, worker| {
            let (rows, staging) = (slab.piece(index, chunk), worker.scratch.at(layout.staging));
            let window = call.left().window::<D>(matrix, rows, step.depth, staging);
            pack_rows::<D>(&window, self.shared_rows(slab, rows), step.continues());
        })
    }

    unsafe fn multiply<D: Arithmetic>(
        &self,
        context: &mut Context,
        matrices: Span,
        slab: Span,
        step: Step,
    ) -> Result {
        let product @ Product { call, plan, .. } = self.product;
        let (down, across) = (slab.length.div_ceil(plan.rows), call.n.div_ceil(plan.columns));
        let sums_of = |block: usize| self.block_sums.at(block * sums_in_block::<D>(plan));
        let keeps_b = plan.route == Route::Cached;
        self.held.slice_mut(0, context.threads()).fill(Held(None));
        product.spread::<D>(
            context,
            matrices.length * across * down,
            plan.tasks,
            |index, worker| {
                let rows = slab.piece(index % down, plan.rows);
                let columns = Span::first(call.n).piece(index / down % across, plan.columns);
                let matrix = matrices.start + index / (down * across);
                let (mut a, b_sums) = (self.shared_rows(slab, rows), sums_of(index));
                if plan.left != Left::Shared {
                    a.sums = b_sums.wrapping_add(plan.columns);
                }
                let Held(held) = self.held.at(worker.index).replace(Held(Some(index)));
                let held = held.filter(|held| keeps_b && held / down == index / down);
                if let Some(held) = held.filter(|_| D::INTEGER && !call.a.offsets.is_null()) {
                    // In the next round this block may be the first of its thread.
                    b_sums.copy_from_nonoverlapping(sums_of(held), plan.columns);
                }
                let (scratch, b_is_ready) = (worker.scratch, held.is_some());
                Block { product, scratch, matrix, rows, columns, step, a, b_sums, b_is_ready }
                    .multiply::<D>();
            },
        )
    }
}
