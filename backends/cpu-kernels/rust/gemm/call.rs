//! A product as `src/ops/gemm.ts` encodes it.
use super::operand::{BlockScales, Operand};
use crate::Ptr;

choices! {
    pub enum Layout { Rows, Transposed, Prepacked }
    pub enum Scales { None, Tensor, Row }
}

arguments! {
    pub struct Side {
        /// 32 for f32, and 16 for bf16.
        pub bits: usize,
        pub layout: Layout,
        pub scaling: Scales,
        /// The stored codes that share a scale, in the ops that have no `scaling`.
        pub block: usize,
        pub data: Ptr<u8>,
        pub scales: Ptr<f32>,
        /// Null if there are none.
        pub offsets: Ptr<f32>,
    }

    pub struct Gemm {
        pub batch: usize,
        pub m: usize,
        pub n: usize,
        pub k: usize,
        pub a: Side,
        pub b: Side,
        pub integer_result: bool,
        pub c: Ptr<f32>,
    }
}

impl Gemm {
    /// One column is stored as one row is, and a wide result fills the vectors.
    pub fn with_column_as_row(self) -> Self {
        if self.n > 1 || self.b.layout == Layout::Prepacked {
            return self;
        }
        Self { m: 1, n: self.m, a: Side { layout: Layout::Rows, ..self.b }, b: self.a, ..self }
    }

    #[inline(always)]
    pub fn left(&self) -> Operand {
        self.operand(&self.a, self.m)
    }

    #[inline(always)]
    pub fn right(&self) -> Operand {
        self.operand(&self.b, self.n)
    }

    #[inline(always)]
    pub fn has_offsets(&self) -> bool {
        !(self.a.offsets.is_null() && self.b.offsets.is_null())
    }

    /// A prepacked b has a byte for each code.
    pub fn b_bits(&self) -> usize {
        if self.b.layout == Layout::Prepacked { 8 } else { self.b.bits }
    }

    #[inline(always)]
    fn operand(&self, side: &Side, rows: usize) -> Operand {
        let &Side { data, bits, layout, block, scales, offsets, .. } = side;
        let blocks = BlockScales { size: block, scales, offsets };
        let transposed = layout == Layout::Transposed;
        Operand {
            data,
            bits,
            transposed,
            batch: self.batch,
            rows,
            k: self.k,
            blocks,
            prefetched: false,
        }
    }
}
