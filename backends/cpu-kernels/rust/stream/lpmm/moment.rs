//! Moments as codes of the 8-bit dynamic tables.
use super::{GROUP, Rounding, measure};
use crate::Ptr;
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
    /// Calls `take(index in the group, values)` for each batch.
    #[inline(always)]
    pub unsafe fn decode<S: Lanes, const SIGNED: bool>(
        self,
        group: &Range<usize>,
        room: *mut u8,
        take: impl Fn(usize, Batch<S>),
    ) {
        let (stored, count) = (self.codes.at(group.start), group.len());
        let (decoder, scale) =
            (Dynamic8::<SIGNED>(self.table.open(8)), *self.scales.at(group.start / GROUP));
        room.copy_from_nonoverlapping(stored, count);
        vectorized!(S, {
            for i in batches::<S>(count) {
                S::prefetch(stored.wrapping_add(GROUP + i));
                let values = decoder.decode::<S>(room.add(i));
                take(i, each_vector!(k => S::mul(values[k], S::splat(scale))));
            }
        })
    }

    pub unsafe fn decode_to<S: Lanes, const SIGNED: bool>(
        self,
        group: &Range<usize>,
        room: *mut u8,
        to: *mut f32,
    ) {
        self.decode::<S, SIGNED>(
            group,
            room,
            #[inline(always)]
            move |i, values| S::store_batch(to.add(i), values),
        )
    }

    /// Without `SIGNED`, no positive value gets the code of 0.
    pub unsafe fn encode<S: Lanes, const SIGNED: bool>(
        self,
        group: &Range<usize>,
        room: *mut u8,
        values: *mut f32,
    ) {
        let (scale, inverse) = measure::<S>(values, group.len());
        *self.scales.at(group.start / GROUP) = scale;
        let (table, start, count) = (self.table.open(8), group.start, group.len());
        vectorized!(S, {
            let least = S::splat_u8(u8::from(scale > 0.0));
            for i in batches::<S>(count) {
                let x = S::load_batch(values.add(i));
                let scaled = each_vector!(k => S::mul(x[k], S::splat(inverse)));
                let mut codes = match self.rounding.key() {
                    Some(key) => {
                        RandomDynamic8::<SIGNED>(table, key).encode::<S>(scaled, start + i)
                    }
                    None => Dynamic8::<SIGNED>(table).encode::<S>(scaled, start + i),
                };
                if !SIGNED {
                    codes = S::max_u8(codes, S::and(S::nonzero_as_u8(x), least));
                }
                S::store_i(room.add(i).cast(), codes);
            }
        });
        self.codes.at(start).copy_from_nonoverlapping(room, count);
    }
}
