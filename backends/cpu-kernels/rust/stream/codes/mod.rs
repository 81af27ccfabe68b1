//! Between a batch of scaled values and its codes.
use super::{Batch, Lanes, batches};

mod table;
mod table_codes;
mod uniform;

pub use table::{CodeTable, StoredTable, TableName};
pub use table_codes::{Bracketed, Bucketed, Gathered, Searched, Shuffled};
pub use uniform::{Dithered, Integers, Key, Uniform};

pub trait Encoder: Copy + Sync {
    /// A byte for each code. `index` is that of the batch in its tensor. Values that are out of
    /// range or not finite give unspecified codes, and do no other harm.
    unsafe fn encode<S: Lanes>(self, scaled: Batch<S>, index: usize) -> S::I;
}

pub trait Decoder: Copy + Sync {
    /// The bits that it reads for each code.
    const WIDTH: usize = 8;

    /// The values of a batch of codes, before their scale.
    unsafe fn decode<S: Lanes>(self, codes: *const u8) -> Batch<S>;
}

/// Encodes the batches that hold `count` values, of which `scaled(i)` gives the vector at `i`.
#[inline(always)]
pub unsafe fn encode_batches<S: Lanes>(
    encoder: impl Encoder,
    count: usize,
    to: *mut u8,
    scaled: impl Fn(usize) -> S::F,
) {
    for i in batches::<S>(count) {
        let batch = each_vector!(k => scaled(i + k * S::LANES));
        S::store_i(to.add(i).cast(), encoder.encode::<S>(batch, i));
    }
}

/// Scales below the smallest normal f32 are stored as zero.
#[inline(always)]
pub fn flush_subnormal<S: Lanes>(x: S::F) -> S::F {
    S::select(S::lt_i(S::magnitude(x), S::to_bits(S::splat(f32::MIN_POSITIVE))), S::zero(), x)
}

/// `x / scale`, and zero where the scale is.
#[inline(always)]
pub fn over_scale<S: Lanes>(x: S::F, scale: S::F) -> S::F {
    S::select(S::eq(scale, S::zero()), S::zero(), S::div(x, scale))
}
