//! Moments as codes of the 8-bit dynamic tables.
use super::{CodeRoom, GROUP, Measured, Rounding, Stored};
use crate::Ptr;
use crate::simd::quad;
use crate::stream::codes::{Decoder, Dynamic8, Encoder, RandomDynamic8, StoredTable};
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

    /// Without `SIGNED`, no positive value gets the code of 0. `meanwhile` gets each batch and its
    /// index first: work for the divider, which encoding leaves idle, costs little there.
    pub unsafe fn encode<S: Lanes, const SIGNED: bool>(
        self,
        group: &Range<usize>,
        room: &mut CodeRoom,
        Measured { values, scale, inverse }: Measured,
        meanwhile: impl Fn(Batch<S>, usize),
    ) {
        *self.scales.at(group.start / GROUP) = scale;
        let (table, start, count) = (self.table.open(8), group.start, group.len());
        let stored = Stored::new(self.codes, 8, group);
        let to = stored.place(room);
        vectorized!(S, {
            let least = S::splat_u8(u8::from(scale > 0.0));
            for i in batches::<S>(count) {
                meanwhile(S::load_batch(values.add(i)), i);
                let x = S::load_batch(values.add(i));
                let scaled = each_vector!(k => S::mul(x[k], S::splat(inverse)));
                let mut codes = match self.rounding.key() {
                    Some(key) => {
                        RandomDynamic8::<SIGNED>(table, key).encode::<S>(scaled, start + i)
                    }
                    None => Dynamic8::<SIGNED>(table).encode::<S>(scaled, start + i),
                };
                if !SIGNED {
                    codes = S::max_u8(codes, S::min_u8(S::positive_as_u8(x), least));
                }
                S::store_i(to.add(i).cast(), codes);
            }
        });
        stored.commit(room);
    }
}
