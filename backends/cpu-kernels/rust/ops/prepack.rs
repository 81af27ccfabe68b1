use crate::gemm::{BlockScales, Operand, prepack};
use crate::{Context, Ptr, Result};

arguments! {
    pub struct Prepack {
        pub n: usize,
        pub k: usize,
        pub bits: usize,
        pub transposed: bool,
        pub b: Ptr<u8>,
        pub packed: Ptr<u8>,
    }
}

pub unsafe fn launch(call: &Prepack, context: &mut Context) -> Result {
    let &Prepack { n, k, bits, transposed, b, packed } = call;
    let b = Operand {
        data: b,
        bits,
        transposed,
        batch: 1,
        rows: n,
        k,
        blocks: BlockScales::none(),
        prefetched: false,
    };
    at_dot!(context.level(), D => prepack::<D>(b, packed, context))
}
