//! Encoders and decoders for code tables.
use super::table::{BUCKET_SHIFT, BUCKETS_PER_SIGN, LEAST_BITS, MOST_BITS, SEARCH_GRID};
use super::{CodeTable, Decoder, Encoder, Key};
use crate::simd::steps::anchored;
use crate::stream::packing::parted;
use crate::stream::{Batch, Lanes};

/// Decodes up to 16 entries with shuffles, from bytes or straight from nibbles.
#[derive(Clone, Copy)]
pub struct Shuffled<const WIDTH: usize>(pub &'static CodeTable);

impl<const WIDTH: usize> Decoder for Shuffled<WIDTH> {
    const WIDTH: usize = WIDTH;

    #[inline(always)]
    unsafe fn decode<S: Lanes>(self, codes: *const u8) -> Batch<S> {
        let indices = if WIDTH == 4 { parted::<S, 4>(codes) } else { S::load_i(codes.cast()) };
        S::look_up(&self.0.small, indices)
    }
}

/// Decodes any table.
#[derive(Clone, Copy)]
pub struct Gathered(pub &'static CodeTable);

#[inline(always)]
unsafe fn values_of<S: Lanes>(table: &CodeTable, codes: S::I) -> S::F {
    S::from_bits(S::gather(table.values.as_ptr().cast(), codes))
}

impl Decoder for Gathered {
    #[inline(always)]
    unsafe fn decode<S: Lanes>(self, codes: *const u8) -> Batch<S> {
        let codes = anchored(codes);
        each_vector!(k => S::gather_by_u8(&self.0.values, codes.add(k * S::LANES)))
    }
}

/// The nearest entry of the signed 4-bit table, by a binary search on 16-bit lanes.
#[derive(Clone, Copy)]
pub struct Searched(pub &'static CodeTable);

impl Searched {
    #[inline(always)]
    fn search<S: Lanes>(self, steps: S::I) -> S::I {
        let pivots = &self.0.pivots;
        // The two bytes of a lane index its next pivot. The lower is also its code so far.
        let above = S::greater_i16(steps, S::repeat_u8(&pivots[0]));
        let mut place = S::or(S::splat_i16(0x0100), S::min_u8(above, S::splat_u8(8)));
        for (level, pivots) in [(1, &pivots[1]), (2, &pivots[2])] {
            let above = S::greater_i16(steps, S::shuffle_u8(S::repeat_u8(pivots), place));
            place = S::or(place, S::and(above, S::splat_u8(8 >> level)));
        }
        let above = S::greater_i16(steps, S::shuffle_u8(S::repeat_u8(&pivots[3]), place));
        S::and(S::sub_u8(place, above), S::splat_i16(0xff))
    }
}

impl Encoder for Searched {
    #[inline(always)]
    unsafe fn encode<S: Lanes>(self, scaled: Batch<S>, index: usize) -> S::I {
        self.encode_product::<S>(scaled, [S::splat(SEARCH_GRID); 4], index)
    }

    #[inline(always)]
    fn gain(self) -> f32 {
        SEARCH_GRID
    }

    #[inline(always)]
    unsafe fn encode_product<S: Lanes>(
        self,
        values: Batch<S>,
        factors: Batch<S>,
        _: usize,
    ) -> S::I {
        // Rounded up, a value exceeds a whole number of grid steps exactly if it did before.
        let [a, b, c, d] = each_vector!(k => {
            S::round_to_i32(S::mul_add(values[k], factors[k], S::splat(0.5)))
        });
        let (low, high) = (S::pack_i16(a, b), S::pack_i16(c, d));
        S::order_four(S::pack_u8(self.search::<S>(low), self.search::<S>(high)))
    }
}

/// The nearest entry of any table, in one look-up. Without `SIGNED`, negative values count as 0.
#[derive(Clone, Copy)]
pub struct Bucketed<const SIGNED: bool>(pub &'static CodeTable);

impl<const SIGNED: bool> Bucketed<SIGNED> {
    #[inline(always)]
    unsafe fn nearest<S: Lanes>(self, x: S::F) -> S::I {
        let (least, most) = (S::splat_i(LEAST_BITS), S::splat_i(MOST_BITS));
        let size = if SIGNED { S::magnitude(x) } else { S::to_bits(x) };
        let mut position = S::sub_i(S::min_i(S::max_i(size, least), most), least);
        if SIGNED {
            position = S::xor(position, S::sar(S::to_bits(x), 31));
        }
        let middle = self.0.buckets.as_ptr().add(BUCKETS_PER_SIGN);
        let entry = S::gather(middle, S::sar(position, BUCKET_SHIFT));
        S::shr(S::add_i(position, entry), BUCKET_SHIFT)
    }
}

impl<const SIGNED: bool> Encoder for Bucketed<SIGNED> {
    #[inline(always)]
    unsafe fn encode<S: Lanes>(self, scaled: Batch<S>, _: usize) -> S::I {
        S::narrow_to_u8(each_vector!(k => self.nearest::<S>(scaled[k])))
    }
}

/// Stochastic rounding to one of the two entries around a value.
#[derive(Clone, Copy)]
pub struct Bracketed(pub &'static CodeTable, pub Key);

impl Encoder for Bracketed {
    #[inline(always)]
    unsafe fn encode<S: Lanes>(self, scaled: Batch<S>, index: usize) -> S::I {
        let Self(table, key) = self;
        let (random, one) = (key.bits::<S>(index), S::splat_i(1));
        S::narrow_to_u8(each_vector!(k => {
            let x = scaled[k];
            let nearest = Bucketed::<true>(table).nearest::<S>(x);
            let near = values_of::<S>(table, nearest);
            let above = S::lt(near, x);
            let neighbour = S::select_i(above, S::add_i(nearest, one), S::sub_i(nearest, one));
            let other = S::min_i(S::max_i(neighbour, S::splat_i(0)), S::splat_i(table.last_code));
            let far = values_of::<S>(table, other);
            let (lower, upper) = (S::min(near, far), S::max(near, far));
            let uniform = S::mul(S::to_f32(S::shr(random[k], 8)), S::splat(1.0 / 16_777_216.0));
            let boundary = S::neg_mul_add(uniform, S::sub(upper, lower), upper);
            S::select_i(S::le(boundary, x), S::max_i(nearest, other), S::min_i(nearest, other))
        }))
    }
}
