//! Evenly spaced codes of 8, 10 or 12 bits, in a dense stream.
use super::dense::{Joiner, Spreader};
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
        let (top, inverse) = ((1 << (BITS - 1)) - 1, S::splat(inverse));
        let joiner = Joiner::<S, BITS>::new();
        for i in batches::<S>(group.len()) {
            S::prefetch_batch(upcoming.wrapping_add(i));
            let x = S::load_batch(values.add(i));
            let z = each_vector!(k => S::mul(S::mul(x[k], inverse), S::splat(top as f32)));
            let steps = match rounding.key() {
                Some(key) => {
                    let random = key.bits::<S>(group.start + i);
                    each_vector!(k => S::round_by_draws(z[k], S::to_f32(S::shr(random[k], 8))))
                }
                None => each_vector!(k => S::round_to_i32(z[k])),
            };
            let [a, b, c, d] = each_vector!(k => S::add_i(steps[k], S::splat_i(top)));
            if BITS == 8 {
                S::store_i(to.add(i).cast(), S::narrow_to_u8([a, b, c, d]));
            } else {
                joiner.store(to, i, a, b);
                joiner.store(to, i + 2 * S::LANES, c, d);
            }
        }
    })
}
