//! Evenly spaced codes of 8, 10 or 12 bits, in a dense stream.
use super::dense::{Spreader, store_joined};
use super::{CodeRoom, GROUP, Measured, Rounding, Stored};
use crate::Ptr;
use crate::simd::quad;
use crate::stream::{Batch, Lanes, batches};
use std::ops::Range;

arguments! {
    pub struct Linear {
        pub bits: usize,
        pub codes: Ptr<u8>,
        pub scales: Ptr<f32>,
    }
}

impl Linear {
    #[inline(always)]
    fn top(self) -> i32 {
        (1 << (self.bits - 1)) - 1
    }

    pub fn scale(self, group: &Range<usize>) -> *mut f32 {
        self.scales.at(group.start / GROUP)
    }

    /// Gives the batch at an index of the group, times `factor`. Call it inside a vectorized block.
    #[inline(always)]
    pub unsafe fn reader<S: Lanes>(
        self,
        group: &Range<usize>,
        room: &mut CodeRoom,
        factor: f32,
    ) -> impl Fn(usize) -> Batch<S> + use<S> {
        let stored = Stored::new(self.codes, self.bits, group);
        let (codes, spreader) = (stored.fetch(room), Spreader::<S>::new(self.bits));
        let top = self.top() as f32;
        let (offset, step) = (S::splat(-top), S::splat(*self.scale(group) / top * factor));
        #[inline(always)]
        move |i| {
            quad::prefetch(stored.start.wrapping_add(stored.bytes + i * self.bits / 8));
            let steps = match self.bits {
                8 => each_vector!(k => S::add(S::load_u8_batch(codes.add(i))[k], offset)),
                _ => each_vector!(k => spreader.load(codes, i + k * S::LANES, offset)),
            };
            each_vector!(k => S::mul(steps[k], step))
        }
    }

    /// Meanwhile it fetches as many floats from `upcoming`, which may be any address.
    pub unsafe fn encode<S: Lanes>(
        self,
        group: &Range<usize>,
        room: &mut CodeRoom,
        source: (Measured, *const f32),
        rounding: Rounding,
    ) {
        let stored = Stored::new(self.codes, self.bits, group);
        *self.scale(group) = source.0.scale;
        let encode = match self.bits {
            8 => encode::<S, 8>,
            10 => encode::<S, 10>,
            _ => encode::<S, 12>,
        };
        encode(group.clone(), source, rounding, stored.place(room));
        stored.commit(room);
    }
}

unsafe fn encode<S: Lanes, const BITS: usize>(
    group: Range<usize>,
    (Measured { values, inverse, .. }, upcoming): (Measured, *const f32),
    rounding: Rounding,
    to: *mut u8,
) {
    vectorized!(S, {
        // Negated, so that a shift rounds up, and in fixed point with as many bits as fit.
        let (top, fraction) = ((1 << (BITS - 1)) - 1, 32 - BITS as u32);
        let (inverse, gain) = (S::splat(inverse), S::splat(-top as f32));
        for i in batches::<S>(group.len()) {
            S::prefetch_batch(upcoming.wrapping_add(i));
            let x = S::load_batch(values.add(i));
            let scaled = each_vector!(k => S::mul(x[k], inverse));
            let [a, b, c, d] = match rounding.key() {
                Some(key) => {
                    let random = key.bits::<S>(group.start + i);
                    let gain = S::mul(gain, S::splat((1 << fraction) as f32));
                    each_vector!(k => {
                        let z = S::trunc_to_i32(S::mul(scaled[k], gain));
                        S::sar(S::add_i(z, S::shr(random[k], BITS as u32)), fraction)
                    })
                }
                None => each_vector!(k => S::round_to_i32(S::mul(scaled[k], gain))),
            };
            if BITS == 8 {
                let bytes = S::order_four(S::pack_i8(S::pack_i16(a, b), S::pack_i16(c, d)));
                S::store_i(to.add(i).cast(), S::sub_u8(S::splat_u8(top as u8), bytes));
            } else {
                store_joined::<S, BITS>(to, i, [a, b]);
                store_joined::<S, BITS>(to, i + 2 * S::LANES, [c, d]);
            }
        }
    })
}
