//! Between a batch of scaled values and its codes.
use super::{Batch, Lanes};

mod decades;
mod random;
mod ranks;
mod table;
mod table_codes;
mod uniform;

pub use decades::Dynamic8;
pub use random::Key;
pub use ranks::{RandomDynamic8, RandomRanks};
pub use table::{CodeTable, StoredTable, TableName};
pub use table_codes::{Bracketed, Bucketed, Gathered, Searched, Shuffled};
pub use uniform::{Dithered, Integers, Linear4, Rounded, Uniform};

pub trait Encoder: Copy + Sync {
    /// A byte for each code. `index` is that of the batch in its tensor. Values that are out of
    /// range or not finite give unspecified codes, and do no other harm.
    unsafe fn encode<S: Lanes>(self, scaled: Batch<S>, index: usize) -> S::I;

    /// What the factors of `encode_product` include.
    #[inline(always)]
    fn gain(self) -> f32 {
        1.0
    }

    /// The codes of `values * factors / gain`, in fewer instructions where there is a way.
    #[inline(always)]
    unsafe fn encode_product<S: Lanes>(
        self,
        values: Batch<S>,
        factors: Batch<S>,
        index: usize,
    ) -> S::I {
        self.encode::<S>(each_vector!(k => S::mul(values[k], factors[k])), index)
    }
}

pub trait Decoder: Copy + Sync {
    /// The bits that it reads for each code.
    const WIDTH: usize = 8;

    /// The values of a batch of codes, before their scale.
    unsafe fn decode<S: Lanes>(self, codes: *const u8) -> Batch<S>;
}

/// Scales below the smallest normal f32 are stored as zero.
#[inline(always)]
pub fn flush_subnormal<S: Lanes>(x: S::F) -> S::F {
    S::keep(S::lt_i(S::splat_i(f32::MIN_POSITIVE.to_bits() as i32 - 1), S::magnitude(x)), x)
}

/// `x / scale`, and zero where the scale is zero or NaN.
#[inline(always)]
pub fn over_scale<S: Lanes>(x: S::F, scale: S::F) -> S::F {
    S::keep(S::lt(S::zero(), scale), S::div(x, scale))
}
