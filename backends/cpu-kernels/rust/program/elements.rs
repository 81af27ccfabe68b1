//! Between a tensor of any type and tiles of f32.
use super::{Prefetcher, Values};
use crate::Ptr;
use crate::stream::codes::{Encoder, Uniform};
use crate::stream::halves::store_bf16;
use crate::stream::packing::{bytes_of, pack, unpack};
use crate::stream::{Batch, Lanes, MAX_BATCH, TileOf, batches};
use std::ptr::copy_nonoverlapping;

choices! {
    pub enum Number { Float, BrainFloat, Signed, Unsigned }
}

arguments! {
    pub struct Elements {
        pub start: Ptr<u8>,
        pub length: usize,
        pub number: Number,
        pub bits: usize,
    }
}

/// A tile to write. `factors` and then `bounds` apply only to codes of 2 to 8 bits.
#[derive(Clone, Copy)]
pub struct Outgoing {
    pub values: Values,
    pub factors: Option<Values>,
    pub bounds: [f32; 2],
    pub prefetch: Prefetcher,
}

pub struct Staging {
    /// Stored bytes whose batches would reach past the end of their tensor.
    ragged: TileOf<u32>,
    codes: [TileOf<u8>; 2],
}

/// Stores `batch(index)` for the batches that hold `count` elements.
#[inline(always)]
unsafe fn tabulate<S: Lanes>(to: *mut f32, count: usize, batch: impl Fn(usize) -> Batch<S>) {
    for i in batches::<S>(count) {
        S::store_batch(to.add(i), batch(i));
    }
}

/// A signed byte for each 6-bit code, eight at a time.
#[inline(always)]
unsafe fn unpack_sixes(from: *const u8, count: usize, to: *mut u8) -> *const u8 {
    for group in 0..count.div_ceil(8) {
        let x = from.add(6 * group).cast::<u64>().read_unaligned();
        let x = x & 0xff_ffff | x << 8 & 0x00ff_ffff_0000_0000;
        let x = x & 0x0000_0fff_0000_0fff | x << 4 & 0x0fff_0000_0fff_0000;
        let x = x & 0x003f_003f_003f_003f | x << 2 & 0x3f00_3f00_3f00_3f00;
        to.cast::<u64>().add(group).write(x | ((x & 0x2020_2020_2020_2020) * 6));
    }
    to
}

/// The reverse, in place.
#[inline(always)]
unsafe fn pack_sixes(codes: *mut u8, count: usize) {
    for group in 0..count.div_ceil(8) {
        let x = codes.cast::<u64>().add(group).read();
        let x = x & 0x003f_003f_003f_003f | x >> 2 & 0x0fc0_0fc0_0fc0_0fc0;
        let x = x & 0x0000_0fff_0000_0fff | x >> 4 & 0x00ff_f000_00ff_f000;
        let x = x & 0xff_ffff | x >> 8 & 0xffff_ff00_0000;
        codes.add(6 * group).cast::<u64>().write_unaligned(x);
    }
}

/// Writes whole batches, with `set` for a set bit. It reads a byte past them.
unsafe fn decode_bits<S: Lanes>(from: *const u8, count: usize, set: f32, to: *mut f32) {
    vectorized!(S, {
        tabulate::<S>(
            to,
            count,
            #[inline(always)]
            |first| {
                each_vector!(k => {
                    let lane = k * S::LANES;
                    let bits = from.add(first / 8 + lane / 8).cast::<u16>().read_unaligned() >> (lane % 8);
                    S::keep(S::mask_of_bits(bits), S::splat(set))
                })
            },
        )
    })
}

#[inline(always)]
unsafe fn store_bits<S: Lanes>(to: *mut u8, index: usize, masks: [S::Mask; 4]) {
    let bytes = S::mask_bits(masks).to_le_bytes();
    copy_nonoverlapping(bytes.as_ptr(), to.add(index / 8), S::BATCH / 8)
}

impl Elements {
    #[inline(always)]
    pub fn is_f32(&self) -> bool {
        self.number == Number::Float && self.bits == 32
    }

    /// The address of an element that starts a byte.
    #[inline(always)]
    pub fn at(&self, index: usize) -> *mut u8 {
        self.start.at(bytes_of(index, self.bits))
    }

    /// The address of `count` values, in the tensor itself or in `tile`. Their batches can be read,
    /// and so can a vector from any of them.
    #[inline(always)]
    pub unsafe fn read<S: Lanes>(
        &self,
        index: usize,
        count: usize,
        tile: *mut f32,
        staging: &mut Staging,
    ) -> *const f32 {
        if self.is_f32() && index + count + S::BATCH <= self.length {
            return self.start.cast::<f32>().at(index);
        }
        let skipped = if self.bits < 8 { index % 8 } else { 0 };
        self.decode::<S>(index - skipped, count + skipped, tile, staging);
        tile.add(skipped)
    }

    #[inline(always)]
    pub unsafe fn read_one<S: Lanes>(
        &self,
        index: usize,
        tile: *mut f32,
        staging: &mut Staging,
    ) -> f32 {
        if self.is_f32() {
            return *self.start.cast::<f32>().at(index);
        }
        *self.read::<S>(index, 1, tile, staging)
    }

    unsafe fn decode<S: Lanes>(
        &self,
        index: usize,
        count: usize,
        to: *mut f32,
        room: &mut Staging,
    ) {
        let Self { number, bits, .. } = *self;
        let mut from = self.at(index).cast_const();
        if self.is_f32() {
            return copy_nonoverlapping(from.cast(), to, count);
        }
        // Unpacking reads up to half a vector of bytes ahead.
        if index + count + 4 * MAX_BATCH > self.length {
            copy_nonoverlapping(from, room.ragged.start().cast(), bytes_of(count, bits));
            from = room.ragged.start().cast();
        }
        if bits == 1 {
            return decode_bits::<S>(
                from,
                count,
                if number == Number::Signed { -1.0 } else { 1.0 },
                to,
            );
        } else if bits == 6 {
            from = unpack_sixes(from, count, room.codes[0].start());
        } else if bits < 8 {
            from = unpack::<S>(from, count, bits, number == Number::Signed, &mut room.codes);
        }
        let (halves, words) = (from.cast::<u16>(), from.cast::<i32>());
        macro_rules! each {
            ($i:ident => $vector:expr) => {
                tabulate::<S>(to, count, #[inline(always)] |first| {
                    each_vector!(k => { let $i = first + k * S::LANES; $vector })
                })
            };
        }
        vectorized!(S, {
            match (number, bits) {
                (Number::Float, _) => tabulate::<S>(
                    to,
                    count,
                    #[inline(always)]
                    |i| S::load_f16_batch(halves.add(i)),
                ),
                (Number::BrainFloat, _) => {
                    each!(i => S::from_bits(S::shl(S::load_u16(halves.add(i)), 16)))
                }
                (Number::Unsigned, _) => each!(i => S::to_f32(S::load_u8(from.add(i)))),
                (_, 32) => each!(i => S::to_f32(S::load_i(words.add(i)))),
                (_, 16) => {
                    each!(i => S::to_f32(S::sar(S::shl(S::load_u16(halves.add(i)), 16), 16)))
                }
                _ => each!(i => S::to_f32(S::load_i8(from.add(i).cast()))),
            }
        })
    }

    /// Stores `count` values from an element that starts a byte. Integers saturate.
    pub unsafe fn write<S: Lanes>(
        &self,
        index: usize,
        count: usize,
        tile: Outgoing,
        room: &mut Staging,
    ) {
        let (bits, to) = (self.bits, self.at(index));
        let staged = match bits {
            2..8 => room.codes[0].start(),
            _ if count.is_multiple_of(S::BATCH) => to,
            _ => room.ragged.start().cast(),
        };
        self.encode::<S>(tile, count, staged);
        if matches!(bits, 2 | 4) {
            return pack::<S>(&mut room.codes[0], count, bits, to);
        }
        if bits == 6 {
            pack_sixes(staged, count);
        }
        if staged != to {
            copy_nonoverlapping(staged, to, bytes_of(count, bits));
        }
    }

    /// Writes whole batches, with a byte for each code of 2 to 8 bits.
    unsafe fn encode<S: Lanes>(&self, tile: Outgoing, count: usize, to: *mut u8) {
        let Outgoing { mut values, factors, bounds, mut prefetch } = tile;
        let Self { number, bits, .. } = *self;
        let codes = (1u64 << bits) as f32;
        let least = if number == Number::Signed { -codes / 2.0 } else { 0.0 };
        let (halves, words) = (to.cast::<u16>(), to.cast::<i32>());
        macro_rules! each {
            ($i:ident, $x:ident => $store:expr) => {
                for $i in batches::<S>(count) {
                    prefetch.fetch::<S>();
                    let $x = values.next::<S>();
                    $store;
                }
            };
        }
        macro_rules! clamped {
            ($x:expr) => {
                S::min(S::max($x, S::splat(least)), S::splat(least + codes - 1.0))
            };
        }
        vectorized!(S, {
            match (number, bits) {
                (Number::Float, 32) => each!(i, x => S::store_batch(words.add(i).cast(), x)),
                (Number::Float, _) => each!(i, x => S::store_f16_batch(halves.add(i), x)),
                (Number::BrainFloat, _) => each!(i, x => store_bf16::<S>(halves.add(i), x)),
                (Number::Signed, 1) => each!(i, x => {
                    store_bits::<S>(to, i, each_vector!(k => S::lt(x[k], S::splat(-0.5))))
                }),
                (_, 1) => each!(i, x => {
                    store_bits::<S>(to, i, each_vector!(k => S::lt(S::splat(0.5), x[k])))
                }),
                (_, 32) => each!(i, x => each_vector!(k => {
                    let whole = S::trunc_to_i32(S::round(clamped!(x[k])));
                    let fits = S::lt(x[k], S::splat(-least));
                    let word = S::select_i(fits, whole, S::splat_i(i32::MAX));
                    S::store_i(words.add(i + k * S::LANES), word)
                })),
                (_, 16) => each!(i, x => each_vector!(k => {
                    let half = S::and(S::round_to_i32(clamped!(x[k])), S::splat_i(0xffff));
                    S::store_u16(halves.add(i + k * S::LANES), half)
                })),
                _ => {
                    let bytes = if number == Number::Signed { Uniform::I8 } else { Uniform::U8 };
                    let [low, high] = bounds.map(|bound| bound.max(least).min(least + codes - 1.0));
                    let (low, high) = (S::splat(low), S::splat(high));
                    macro_rules! store {
                        ($i:ident, $k:ident => $x:expr) => {{
                            let clamped = each_vector!($k => S::min(S::max($x, low), high));
                            S::store_i(to.add($i).cast(), bytes.encode::<S>(clamped, 0))
                        }};
                    }
                    match factors {
                        Some(mut factors) => each!(i, x => {
                            let factors = factors.next::<S>();
                            store!(i, k => S::mul(x[k], factors[k]))
                        }),
                        None => each!(i, x => store!(i, k => x[k])),
                    }
                }
            }
        })
    }
}
