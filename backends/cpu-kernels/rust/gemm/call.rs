//! A product as `src/ops/gemm.ts` encodes it.
use super::operand::Operand;
use crate::Ptr;

choices! {
    pub enum Layout { Rows, Transposed, Prepacked }
    pub enum Scales { None, Tensor, Row }
}

arguments! {
    pub struct Side {
        /// 32 for f32.
        pub bits: usize,
        pub layout: Layout,
        pub scaling: Scales,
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
    fn operand(&self, &Side { data, bits, layout, .. }: &Side, rows: usize) -> Operand {
        let transposed = layout == Layout::Transposed;
        Operand { data, bits, transposed, batch: self.batch, rows, k: self.k }
    }
}
