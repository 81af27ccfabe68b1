//! Evenly spaced codes.
use super::{Decoder, Encoder, Key};
use crate::stream::{Batch, Lanes};

/// Taking a number from this leaves it, rounded to even, in the low half of the difference. The
/// high half is negative, so [`Lanes::narrow_to_u8`] drops it with no further instruction.
const ROUNDER: f32 = -12_582_912.0;

/// The code is `clamp(round(value * gain) + bias, least, most) - centre`, in bytes.
#[derive(Clone, Copy)]
pub struct Uniform {
    gain: f32,
    bias: f32,
    least: u8,
    most: u8,
    centre: u8,
}

impl Uniform {
    pub const U8: Self = Self { gain: 1.0, bias: 0.0, least: 0, most: 255, centre: 0 };
    pub const I8: Self = Self { bias: 128.0, centre: 128, ..Self::U8 };

    /// Bytes in which `zero` is the code of 0.
    pub const fn around(zero: u8) -> Self {
        Self { bias: zero as f32, ..Self::U8 }
    }

    pub const fn symmetric(bits: u32) -> Self {
        let largest = (1 << (bits - 1)) - 1;
        Self { least: 128 - largest, most: 128 + largest, ..Self::I8 }
    }

    pub const fn affine(bits: u32) -> Self {
        Self { most: 255 >> (8 - bits), centre: 1 << (bits - 1), ..Self::U8 }
    }

    /// The `linear-nonzero` table. The gain is a hair short, so that ties go to the lower entry.
    pub const fn linear_nonzero(bits: u32) -> Self {
        let gain = (1 << bits) as f32 * (1.0 - f32::EPSILON);
        Self { gain, bias: -1.0, most: 255 >> (8 - bits), ..Self::U8 }
    }

    #[inline(always)]
    fn narrow<S: Lanes>(self, rounded: Batch<S>) -> S::I {
        let bytes = S::narrow_to_u8(each_vector!(k => S::to_bits(rounded[k])));
        let clamped = S::min_u8(S::max_u8(bytes, S::splat_u8(self.least)), S::splat_u8(self.most));
        S::sub_u8(clamped, S::splat_u8(self.centre))
    }
}

impl Encoder for Uniform {
    #[inline(always)]
    unsafe fn encode<S: Lanes>(self, scaled: Batch<S>, index: usize) -> S::I {
        self.encode_product::<S>(scaled, [S::splat(self.gain); 4], index)
    }

    #[inline(always)]
    fn gain(self) -> f32 {
        self.gain
    }

    #[inline(always)]
    unsafe fn encode_product<S: Lanes>(
        self,
        values: Batch<S>,
        factors: Batch<S>,
        _: usize,
    ) -> S::I {
        let rounder = S::splat(ROUNDER - self.bias);
        self.narrow::<S>(each_vector!(k => S::neg_mul_add(values[k], factors[k], rounder)))
    }
}

/// Uniform codes with a gain of 1, which need no product.
#[derive(Clone, Copy)]
pub struct Rounded(pub Uniform);

impl Encoder for Rounded {
    #[inline(always)]
    unsafe fn encode<S: Lanes>(self, scaled: Batch<S>, _: usize) -> S::I {
        self.0.narrow::<S>(each_vector!(k => S::sub(S::splat(ROUNDER - self.0.bias), scaled[k])))
    }
}

/// The 4-bit `linear-nonzero` table as a type, so that its constants fold away.
#[derive(Clone, Copy)]
pub struct Linear4;

const LINEAR4: Uniform = Uniform::linear_nonzero(4);

impl Encoder for Linear4 {
    #[inline(always)]
    unsafe fn encode<S: Lanes>(self, scaled: Batch<S>, index: usize) -> S::I {
        LINEAR4.encode::<S>(scaled, index)
    }

    #[inline(always)]
    fn gain(self) -> f32 {
        LINEAR4.gain
    }

    #[inline(always)]
    unsafe fn encode_product<S: Lanes>(
        self,
        values: Batch<S>,
        factors: Batch<S>,
        index: usize,
    ) -> S::I {
        LINEAR4.encode_product::<S>(values, factors, index)
    }
}

/// Stochastic rounding, as the nearest integer to `value + U - 1/2`.
#[derive(Clone, Copy)]
pub struct Dithered(pub Uniform, pub Key);

impl Encoder for Dithered {
    #[inline(always)]
    unsafe fn encode<S: Lanes>(self, scaled: Batch<S>, index: usize) -> S::I {
        let Self(uniform, key) = self;
        let noise = key.noise::<S>(index);
        uniform.narrow::<S>(each_vector!(k => {
            let value = S::mul(scaled[k], S::splat(uniform.gain));
            let dithered = S::mul_add(noise[k], S::splat(1.0 / 4_294_967_296.0), value);
            S::sub(S::splat(ROUNDER - uniform.bias), dithered)
        }))
    }
}

/// Signed bytes that stand for themselves.
#[derive(Clone, Copy)]
pub struct Integers;

impl Decoder for Integers {
    #[inline(always)]
    unsafe fn decode<S: Lanes>(self, codes: *const u8) -> Batch<S> {
        S::load_i8_batch(codes.cast())
    }
}
