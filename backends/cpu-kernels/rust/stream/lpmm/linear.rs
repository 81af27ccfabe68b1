//! Evenly spaced codes of 8, 10 or 12 bits, in a dense stream.
use super::dense::{narrow, widen};
use super::{CodeRoom, GROUP, Rounding, measure};
use crate::Ptr;
use crate::stream::packing::bytes_of;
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

    fn stream(self, group: &Range<usize>) -> (*mut u8, usize) {
        (self.codes.at(bytes_of(group.start, self.bits)), bytes_of(group.len(), self.bits))
    }

    /// Calls `take(index in the group, values)` for each batch.
    #[inline(always)]
    pub unsafe fn decode<S: Lanes>(
        self,
        group: &Range<usize>,
        room: &mut CodeRoom,
        take: impl Fn(usize, Batch<S>),
    ) {
        let (packed, unpacked) = (room.packed.start().cast::<u8>(), room.unpacked.start());
        let ((stream, bytes), count) = (self.stream(group), group.len().next_multiple_of(S::BATCH));
        packed.copy_from_nonoverlapping(stream, bytes);
        let (top, step) = (S::splat_i(self.top()), *self.scale(group) / self.top() as f32);
        vectorized!(S, {
            match self.bits {
                10 => widen::<S, 10>(packed, count, unpacked),
                12 => widen::<S, 12>(packed, count, unpacked),
                _ => {}
            }
            for i in batches::<S>(count) {
                S::prefetch(stream.wrapping_add(bytes + i * self.bits / 8));
                let codes = match self.bits {
                    8 => each_vector!(k => S::load_u8(packed.add(i + k * S::LANES))),
                    _ => each_vector!(k => S::load_u16(unpacked.add(i + k * S::LANES))),
                };
                take(
                    i,
                    each_vector!(k => S::mul(S::to_f32(S::sub_i(codes[k], top)), S::splat(step))),
                );
            }
        })
    }

    pub unsafe fn decode_to<S: Lanes>(
        self,
        group: &Range<usize>,
        room: &mut CodeRoom,
        to: *mut f32,
    ) {
        self.decode::<S>(
            group,
            room,
            #[inline(always)]
            move |i, values| S::store_batch(to.add(i), values),
        )
    }

    /// Meanwhile it fetches as many floats from `upcoming`, which may be any address.
    pub unsafe fn encode<S: Lanes>(
        self,
        group: &Range<usize>,
        room: &mut CodeRoom,
        (values, upcoming): (*mut f32, *const f32),
        rounding: Rounding,
    ) {
        let (packed, unpacked) = (room.packed.start().cast::<u8>(), room.unpacked.start());
        let (start, count) = (group.start, group.len().next_multiple_of(S::BATCH));
        let (scale, inverse) = measure::<S>(values, group.len());
        *self.scale(group) = scale;
        vectorized!(S, {
            let (top, inverse) = (self.top(), S::splat(inverse));
            for i in batches::<S>(count) {
                S::prefetch_batch(upcoming.wrapping_add(i));
                let x = S::load_batch(values.add(i));
                let z = each_vector!(k => S::mul(S::mul(x[k], inverse), S::splat(top as f32)));
                let steps = match rounding.key() {
                    Some(key) => round_at_random::<S>(z, key.bits::<S>(start + i)),
                    None => each_vector!(k => S::round_to_i32(z[k])),
                };
                let [a, b, c, d] = each_vector!(k => S::add_i(steps[k], S::splat_i(top)));
                if self.bits == 8 {
                    S::store_i(packed.add(i).cast(), S::narrow_to_u8([a, b, c, d]));
                } else {
                    S::store_i(unpacked.add(i).cast(), S::order_two(S::pack_i16(a, b)));
                    S::store_i(
                        unpacked.add(i + 2 * S::LANES).cast(),
                        S::order_two(S::pack_i16(c, d)),
                    );
                }
            }
            match self.bits {
                10 => narrow::<S, 10>(unpacked, count, packed),
                12 => narrow::<S, 12>(unpacked, count, packed),
                _ => {}
            }
        });
        let (stream, bytes) = self.stream(group);
        stream.copy_from_nonoverlapping(packed, bytes);
    }
}

/// Compares the random number with the fraction alone, so that none of its 24 bits is lost.
#[inline(always)]
fn round_at_random<S: Lanes>(z: Batch<S>, random: [S::I; 4]) -> [S::I; 4] {
    each_vector!(k => {
        let (below, uniform) = (S::floor(z[k]), S::to_f32(S::shr(random[k], 8)));
        let excess = S::mul_add(uniform, S::splat(1.0 / 16_777_216.0), S::sub(below, z[k]));
        S::sub_i(S::round_to_i32(below), S::sar(S::to_bits(excess), 31))
    })
}
