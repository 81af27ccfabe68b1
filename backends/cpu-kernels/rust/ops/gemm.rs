use crate::gemm::{Arithmetic, Narrow, Operand, multiply, shortcut};
use crate::simd::dot::{Dot, Float};
use crate::{Context, Ptr, Result};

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

pub unsafe fn launch(call: &Gemm, context: &mut Context) -> Result {
    let mut call = *call;
    // One column is stored as one row is, and a wide result fills the vectors.
    if call.n == 1 && call.b.layout != Layout::Prepacked {
        call =
            Gemm { m: 1, n: call.m, a: Side { layout: Layout::Rows, ..call.b }, b: call.a, ..call };
    }
    if call.a.bits == 32 {
        return at_plain_level!(context.level(), S => multiply::<Float<S>>(&call, context));
    }
    let b_bits = call.b_bits();
    if (call.a.bits, b_bits) == (1, 1) {
        return at_level!(context.level(), S => multiply::<<S as Narrow>::Bits>(&call, context));
    }
    if let Some(multiply) = shortcut(&call, context.level()) {
        return multiply(&call, context);
    }
    at_dot!(context.level(), D => if D::WIDENS && b_bits <= 4 {
        multiply::<<<D as Dot>::Simd as Narrow>::Nibbles>(&call, context)
    } else {
        multiply::<D>(&call, context)
    })
}
