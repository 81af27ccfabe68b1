//! One head's state between chunks: f32, or the i32 of the fixed-point recurrence. It is stored
//! transposed, in panels, so that vectors run along the head's channels.
use super::product::{Vector, join, lay_out_panels, to_codes};
use crate::attention::Arena;
use crate::gemm::{Arithmetic, Panels};
use crate::ops::ssd::Ssd;
use crate::simd::Simd;
use crate::simd::dot::Words;
use std::marker::PhantomData;

pub struct State<D> {
    values: Panels,
    channels: usize,
    length: usize,
    arithmetic: PhantomData<D>,
}

impl<D: Arithmetic> State<D> {
    pub fn lay_out(&Ssd { head_dim, state_dim, .. }: &Ssd, arena: &mut Arena) -> Self {
        // A word for each element, up to a whole word of codes.
        let depth = D::CODES * state_dim.next_multiple_of(D::CODES);
        let values = lay_out_panels::<D>(head_dim, depth, arena);
        Self { values, channels: head_dim, length: state_dim, arithmetic: PhantomData }
    }

    #[inline(always)]
    fn at(&self, channel: usize, n: usize) -> *mut i32 {
        self.values.at::<D>(channel, n).cast()
    }

    /// `scales` has whole vectors, as below.
    #[inline(always)]
    pub unsafe fn load(&self, from: *const f32, scales: *const f32) {
        for channel in 0..self.channels.next_multiple_of(D::LANES) {
            for n in 0..self.length {
                let value = if channel < self.channels {
                    *from.add(channel * self.length + n)
                } else {
                    0.0
                };
                *self.at(channel, n).cast() = value;
            }
        }
        for channel in (0..self.channels).step_by(D::LANES).filter(|_| D::INTEGER) {
            let scale = D::Simd::load(scales.add(channel));
            for n in 0..self.length {
                let scaled = D::Simd::div(D::Simd::load(self.at(channel, n).cast()), scale);
                D::Simd::store_i(self.at(channel, n), to_codes::<D::Simd>(scaled));
            }
        }
    }

    #[inline(always)]
    pub unsafe fn store(&self, to: *mut f32, scales: *const f32) {
        for channel in 0..self.channels {
            for n in 0..self.length {
                let word = *self.at(channel, n);
                *to.add(channel * self.length + n) = if D::INTEGER {
                    word.clamp(-127, 127) as f32 * *scales.add(channel)
                } else {
                    f32::from_bits(word as u32)
                };
            }
        }
    }

    /// The state as the right side of a product. Codes are clamped and packed into `spare`.
    #[inline(always)]
    pub unsafe fn operand(&self, spare: Panels) -> Panels {
        if !D::INTEGER {
            return self.values;
        }
        let (least, most) = (D::Simd::splat_i(-127), D::Simd::splat_i(127));
        for channel in (0..self.channels).step_by(D::LANES) {
            for word in 0..self.length.div_ceil(D::CODES) {
                let words = join::<D>(
                    #[inline(always)]
                    |i| {
                        let running = D::Simd::load_i(self.at(channel, word * D::CODES + i));
                        D::Simd::min_i(D::Simd::max_i(running, least), most)
                    },
                );
                D::Simd::store_i(spare.at::<D>(channel, word).cast(), words);
            }
        }
        spare
    }

    /// What [`Self::pass`] multiplies by: the decay, or 128 times it as an integer.
    #[inline(always)]
    pub fn gate(decay: f64) -> Words<D> {
        D::Simd::splat_i(if D::INTEGER {
            (128.0 * decay).round_ties_even() as i32
        } else {
            (decay as f32).to_bits() as i32
        })
    }

    /// Decays a vector of the state, and adds what a chunk brings, in units of the state's scale.
    #[inline(always)]
    pub unsafe fn pass(&self, channel: usize, n: usize, gate: Words<D>, added: Vector<D>) {
        let at = self.at(channel, n);
        if D::INTEGER {
            let product = D::Simd::mul_i(D::Simd::load_i(at), gate);
            let kept = D::Simd::sar(D::Simd::add_i(product, D::Simd::splat_i(64)), 7);
            D::Simd::store_i(at, D::Simd::add_i(kept, to_codes::<D::Simd>(added)));
        } else {
            let (old, decay) = (D::Simd::load(at.cast()), D::Simd::from_bits(gate));
            D::Simd::store(at.cast(), D::Simd::mul_add(old, decay, added));
        }
    }
}
