//! Split weights in any of core's formats. [`super::halves`] has a quicker way for the default one.
use super::codes::{Encoder, Uniform};
use super::elementwise::Plane;
use super::halves::store_bf16;
use super::{Batch, Lanes};
use crate::Ptr;

arguments! {
    pub struct SplitFormat {
        pub f16_high: bool,
        pub i16_correction: bool,
    }
}

impl SplitFormat {
    pub fn is_default(self) -> bool {
        !self.f16_high && !self.i16_correction
    }

    pub fn correction_plane(self, start: Ptr<i8>) -> Plane {
        Plane::packed(start.cast(), if self.i16_correction { 16 } else { 8 })
    }

    /// Correction steps in the power of two below a weight.
    #[inline(always)]
    fn steps_per_power(self) -> f32 {
        let levels = if self.i16_correction { 32767.0 } else { 127.0 };
        levels * if self.f16_high { 2048.0 } else { 256.0 }
    }

    /// The power of two below `high`, within the normal and finite ones of its type.
    #[inline(always)]
    fn power<S: Lanes>(self, high: S::F) -> S::F {
        let least = S::splat_i(if self.f16_high { 113 << 23 } else { 1 << 23 });
        let power = S::and(S::to_bits(high), S::splat_i(255 << 23));
        S::from_bits(S::min_i(S::max_i(power, least), S::splat_i(254 << 23)))
    }

    #[inline(always)]
    unsafe fn load_high<S: Lanes>(self, high: *const u16) -> Batch<S> {
        if self.f16_high { S::load_f16_batch(high) } else { S::load_bf16_batch(high) }
    }

    /// The batch at `index` of both arrays.
    #[inline(always)]
    pub unsafe fn load<S: Lanes>(self, [high, correction]: [*mut u8; 2], index: usize) -> Batch<S> {
        let high = self.load_high::<S>(high.cast::<u16>().add(index));
        let steps = if self.i16_correction {
            let from = correction.cast::<u16>().add(index);
            each_vector!(k => S::to_f32(S::sar(S::shl(S::load_u16(from.add(k * S::LANES)), 16), 16)))
        } else {
            S::load_i8_batch(correction.add(index).cast())
        };
        let step = S::splat(1.0 / self.steps_per_power());
        each_vector!(k => S::mul_add(S::mul(steps[k], step), self.power::<S>(high[k]), high[k]))
    }

    #[inline(always)]
    pub unsafe fn store<S: Lanes>(
        self,
        [high, correction]: [*mut u8; 2],
        index: usize,
        x: Batch<S>,
    ) {
        let high = high.cast::<u16>().add(index);
        if self.f16_high {
            each_vector!(k => S::store_f16(high.add(k * S::LANES), x[k]));
        } else {
            store_bf16::<S>(high, x);
        }
        let rounded = self.load_high::<S>(high);
        let steps = each_vector!(k => {
            let error = S::div(S::sub(x[k], rounded[k]), self.power::<S>(rounded[k]));
            let finite = S::lt(S::abs(rounded[k]), S::splat(f32::INFINITY));
            S::keep(finite, S::mul(error, S::splat(self.steps_per_power())))
        });
        if !self.i16_correction {
            return S::store_i(correction.add(index).cast(), Uniform::I8.encode::<S>(steps, 0));
        }
        each_vector!(k => {
            let half = S::or(S::and(S::to_bits(steps[k]), S::splat_i(i32::MIN)), S::to_bits(S::splat(0.5)));
            let whole = S::trunc_to_i32(S::add(steps[k], S::from_bits(half)));
            let to = correction.cast::<u16>().add(index + k * S::LANES);
            S::store_u16(to, S::and(whole, S::splat_i(0xffff)))
        });
    }
}
