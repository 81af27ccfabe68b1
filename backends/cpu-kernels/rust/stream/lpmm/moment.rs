//! Moments as codes of the 8-bit dynamic tables.
use super::{CodeRoom, GROUP, Measured, Rounding, Stored};
use crate::Ptr;
use crate::simd::quad;
use crate::stream::codes::{Decoder, Dynamic8, Encoder, RandomDynamic8, RandomRanks, StoredTable};
use crate::stream::{Batch, Lanes, batches};
use std::ops::Range;

arguments! {
    pub struct Moment {
        pub codes: Ptr<u8>,
        pub scales: Ptr<f32>,
        pub table: StoredTable,
        pub rounding: Rounding,
    }
}

impl Moment {
    /// Gives the batch at an index of the group, times `factor`. Call it inside a vectorized block.
    #[inline(always)]
    pub unsafe fn reader<S: Lanes, const SIGNED: bool>(
        self,
        group: &Range<usize>,
        room: &mut CodeRoom,
        factor: f32,
    ) -> impl Fn(usize) -> Batch<S> + use<S, SIGNED> {
        let stored = Stored::new(self.codes, 8, group);
        let (codes, decoder) = (stored.fetch(room), Dynamic8::<SIGNED>(self.table.open(8)));
        let scale = S::splat(*self.scales.at(group.start / GROUP) * factor);
        #[inline(always)]
        move |i| {
            quad::prefetch(stored.start.wrapping_add(GROUP + i));
            let values = decoder.decode::<S>(codes.add(i));
            each_vector!(k => S::mul(values[k], scale))
        }
    }

    /// Without `SIGNED`, no positive value gets the code of 0. It spoils the values. `meanwhile` gets
    /// each batch and its index first: work for the divider, which encoding leaves idle, costs little.
    pub unsafe fn encode<S: Lanes, const SIGNED: bool>(
        self,
        group: &Range<usize>,
        room: &mut CodeRoom,
        Measured { values, scale, inverse }: Measured,
        meanwhile: impl Fn(Batch<S>, usize),
    ) {
        *self.scales.at(group.start / GROUP) = scale;
        let (table, count) = (self.table.open(8), group.len());
        let stored = Stored::new(self.codes, 8, group);
        let to = stored.place(room);
        let scaled = {
            #[inline(always)]
            move |i: usize| {
                let x = S::load_batch(values.add(i));
                meanwhile(x, i);
                if !SIGNED {
                    let least = S::min_u8(S::positive_as_u8(x), S::splat_u8(u8::from(scale > 0.0)));
                    S::store_i(to.add(i).cast(), least);
                }
                each_vector!(k => S::mul(x[k], S::splat(inverse)))
            }
        };
        match self.rounding.key() {
            // In one loop, the processor could not look far enough ahead to overlap the batches.
            Some(key) if S::PICKS_IN_REGISTERS => {
                vectorized!(S, {
                    for i in batches::<S>(count) {
                        S::store_batch(
                            values.add(i),
                            RandomDynamic8::<SIGNED>::ranks::<S>(scaled(i)),
                        );
                    }
                });
                store_codes::<S, SIGNED>(
                    (group, to),
                    RandomRanks::<SIGNED>(key),
                    #[inline(always)]
                    move |i| S::load_batch(values.add(i)),
                )
            }
            Some(key) => {
                store_codes::<S, SIGNED>((group, to), RandomDynamic8::<SIGNED>(table, key), scaled)
            }
            None => store_codes::<S, SIGNED>((group, to), Dynamic8::<SIGNED>(table), scaled),
        }
        stored.commit(room);
    }
}

/// Without `SIGNED`, `to` has the least code of each element by the time that `batch` gives it.
#[inline(always)]
unsafe fn store_codes<S: Lanes, const SIGNED: bool>(
    (group, to): (&Range<usize>, *mut u8),
    encoder: impl Encoder,
    batch: impl Fn(usize) -> Batch<S>,
) {
    let (start, count) = (group.start, group.len());
    vectorized!(S, {
        for i in batches::<S>(count) {
            let (codes, to) = (encoder.encode::<S>(batch(i), start + i), to.add(i).cast());
            S::store_i(to, if SIGNED { codes } else { S::max_u8(codes, S::load_i(to)) });
        }
    })
}
