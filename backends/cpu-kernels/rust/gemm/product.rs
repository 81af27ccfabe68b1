//! A planned product: what all its blocks share.
use super::arithmetic::Arithmetic;
use super::call::Gemm;
use super::plan::Plan;
use super::scratch::Scratch;
use super::window::Span;
use crate::{Context, Ptr, Result, Worker};

/// A block's place on the summed axis.
#[derive(Clone, Copy)]
pub struct Step {
    pub depth: Span,
    /// The part of the axis whose sums are added up before they are scaled.
    pub segment: Span,
}

impl Step {
    #[inline(always)]
    pub fn continues(self) -> bool {
        self.depth.start > self.segment.start
    }

    #[inline(always)]
    pub fn is_last(self) -> bool {
        self.depth.end() == self.segment.end()
    }
}

pub struct Product<'a> {
    pub call: &'a Gemm,
    pub plan: Plan,
    pub layout: Scratch,
    /// Where sums build up: in the result, unless that must hold earlier segments or is swapped.
    pub sums: Ptr<i32>,
}

impl Product<'_> {
    pub fn steps(&self) -> impl Iterator<Item = Step> {
        let segments = Span::first(self.plan.k).pieces(self.plan.segment);
        segments.flat_map(|segment| {
            segment.pieces(self.plan.depth).map(move |depth| Step { depth, segment })
        })
    }

    /// Runs `work(index, worker)` for each index below `count`, in at most `tasks` tasks.
    pub unsafe fn spread<D: Arithmetic>(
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
