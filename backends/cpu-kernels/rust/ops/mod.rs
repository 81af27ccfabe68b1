//! One module for each op. Its struct lists the fields in the order of `src/ops/<op>.ts`.
use crate::arguments::{Arguments, Decode};
use crate::{Context, Error, Result};

macro_rules! ops {
    ($($number:literal => $module:ident in $family:literal,)*) => {
        pub unsafe fn launch(call: &[f64], context: &mut Context) -> Result {
            let mut arguments = Arguments::new(call);
            match u32::decode(&mut arguments) {
                $(
                    #[cfg(feature = $family)]
                    $number => $module::launch(&arguments.finish(), context),
                )*
                _ => Err(Error::Unsupported),
            }
        }
    };
}

// The numbers are positions in the table of `src/ops/index.ts`.
ops! {
    0 => attention in "attention",
    1 => center in "stream",
    2 => convert in "stream",
    3 => dequantize in "stream",
    4 => gemm in "gemm",
    5 => merge in "stream",
    6 => optimizer_step in "stream",
    7 => peak in "gemm",
    8 => prepack in "gemm",
    9 => quantize in "stream",
    10 => split in "stream",
    11 => linear_decode in "stream",
    12 => linear_encode in "stream",
    13 => lpmm_step in "stream",
    14 => smmf_step in "stream",
    15 => ssd in "ssd",
    16 => copy in "tensor",
    17 => cumsum in "tensor",
    18 => fold in "tensor",
    19 => gather in "tensor",
    20 => hadamard in "tensor",
    21 => map in "tensor",
    22 => copy in "tensor",
    23 => reduce in "tensor",
    24 => scatter_add in "tensor",
    25 => sort in "tensor",
    26 => unfold in "tensor",
    27 => spmm in "sparse",
    28 => sddmm in "sparse",
    29 => edge_softmax in "sparse",
    30 => encoding_gemm in "sparse",
    31 => center_quantize in "stream",
    32 => widening_gemm in "gemm",
    33 => block_gemm in "gemm",
    34 => hadamard_quantize in "tensor",
    35 => rms_norm in "tensor",
    36 => rms_norm_backward in "tensor",
    37 => swiglu in "tensor",
    38 => swiglu_backward in "tensor",
    39 => cross_entropy in "tensor",
    40 => attention in "attention",
    41 => attention_backward in "attention",
    42 => rope in "attention",
    43 => copy in "tensor",
}

#[cfg(feature = "attention")]
pub mod attention;
#[cfg(feature = "attention")]
pub mod attention_backward;
#[cfg(feature = "gemm")]
pub mod block_gemm;
#[cfg(feature = "stream")]
pub mod center;
#[cfg(feature = "stream")]
pub mod center_quantize;
#[cfg(feature = "stream")]
pub mod convert;
#[cfg(feature = "tensor")]
pub mod copy;
#[cfg(feature = "tensor")]
pub mod cross_entropy;
#[cfg(feature = "tensor")]
pub mod cumsum;
#[cfg(feature = "stream")]
pub mod dequantize;
#[cfg(feature = "sparse")]
pub mod edge_softmax;
#[cfg(feature = "sparse")]
pub mod encoding_gemm;
#[cfg(feature = "tensor")]
pub mod fold;
#[cfg(feature = "tensor")]
pub mod gather;
#[cfg(feature = "gemm")]
pub mod gemm;
#[cfg(feature = "tensor")]
pub mod hadamard;
#[cfg(feature = "tensor")]
pub mod hadamard_quantize;
#[cfg(feature = "stream")]
pub mod linear_decode;
#[cfg(feature = "stream")]
pub mod linear_encode;
#[cfg(feature = "stream")]
pub mod lpmm_step;
#[cfg(feature = "tensor")]
pub mod map;
#[cfg(feature = "stream")]
pub mod merge;
#[cfg(feature = "stream")]
pub mod optimizer_step;
#[cfg(feature = "gemm")]
pub mod peak;
#[cfg(feature = "gemm")]
pub mod prepack;
#[cfg(feature = "stream")]
pub mod quantize;
#[cfg(feature = "tensor")]
pub mod reduce;
#[cfg(feature = "tensor")]
pub mod rms_norm;
#[cfg(feature = "tensor")]
pub mod rms_norm_backward;
#[cfg(feature = "attention")]
pub mod rope;
#[cfg(feature = "tensor")]
pub mod scatter_add;
#[cfg(feature = "sparse")]
pub mod sddmm;
#[cfg(feature = "stream")]
pub mod smmf_step;
#[cfg(feature = "tensor")]
pub mod sort;
#[cfg(feature = "stream")]
pub mod split;
#[cfg(feature = "sparse")]
pub mod spmm;
#[cfg(feature = "ssd")]
pub mod ssd;
#[cfg(feature = "tensor")]
pub mod swiglu;
#[cfg(feature = "tensor")]
pub mod swiglu_backward;
#[cfg(feature = "tensor")]
pub mod unfold;
#[cfg(feature = "gemm")]
pub mod widening_gemm;
