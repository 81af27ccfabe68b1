//! The 8-bit dynamic tables by arithmetic. Within each power of ten their entries are evenly
//! spaced, so a few constants for each of seven decades replace a look-up in memory.
use super::{Bucketed, CodeTable, Decoder, Encoder, Gathered};
use crate::stream::{Batch, Lanes};
use std::array::from_fn;

/// Positive codes fall into eight segments: the decades, the least of them with zero, and then 1.
pub struct Decades {
    /// By a guess, as bits: added to those of a magnitude, it leaves its segment from `SEGMENT_SHIFT` up.
    carries: [f32; 8],
    /// `round(x * slope + intercept)` is the step within a segment, from 1 up to its `steps`.
    slopes: [f32; 8],
    intercepts: [f32; 8],
    steps: [u8; 16],
    /// Taken from a step, it leaves the code of a positive value.
    shortfalls: [u8; 16],
    /// A value is a whole number of units. These two go by the f32 exponent of the code's rank.
    offsets: [f32; 8],
    units: [f32; 8],
}

/// The bits of an f32 rise by about 3.25 * 2^23 in a decade. From `LEAST_GUESSED` to 1, rounding
/// their quotient gives 33 to 39, and every end of a segment falls well inside its own number.
/// The constants give it from the high 16 bits, less 33, in units of `2^-GUESS_SHIFT`.
const GUESS_SHIFT: u32 = 20;
const GUESS_SLOPE: i32 = 2521;
const GUESS_INTERCEPT: i32 = -65 << (GUESS_SHIFT - 1);
const LEAST_GUESSED: f32 = 1.0 / 1_048_576.0;
/// The bits of two values with the same guess differ by less than this power of two.
const SEGMENT_SHIFT: u32 = 26;

impl Decades {
    /// `midpoints` are those from the entry 0 upwards. Other tables give constants of no use.
    pub fn new(midpoints: &[f32], signed: bool) -> Self {
        let doubled = usize::from(!signed);
        let steps = |segment: usize| 1 << (segment + doubled);
        let top = |segment: usize| 10f64.powi(segment as i32 - 6);
        let midpoint = |code: usize| f64::from(midpoints.get(code).copied().unwrap_or(1.0));
        let line = |segment: usize| match segment {
            0 => {
                let slope = 1.0 / (midpoint(1) - midpoint(0));
                [slope, 0.5 - slope * midpoint(0)]
            }
            7 => [0.0, 1.0],
            _ => [steps(segment) as f64 / (0.9 * top(segment)), steps(segment) as f64 / -9.0 + 0.5],
        };
        // The rank is the distance from the code of 0, plus 1 if unsigned, and each of its powers
        // of two starts a segment. The offset is added to 18 times the distance; if signed, after
        // a product with that power.
        let decoding = |slot: usize| {
            let segment = (slot + 9 - doubled) % 8;
            let steps = steps(segment) as f64;
            match (segment, signed) {
                (7, true) => [-2.0, 1.0 / 2048.0],
                (7, false) => [0.0, 1.0 / (18.0 * 255.0)],
                (_, true) => [9.0 / steps - 16.0, top(segment) / (20.0 * steps)],
                (_, false) => [27.0 - 16.0 * steps, top(segment) / (20.0 * steps)],
            }
        };
        let end = |segment| (midpoint(2 * steps(segment) - 1 - doubled) as f32).to_bits();
        let carry =
            |guess: usize| ((guess as u32 + 1) << SEGMENT_SHIFT).wrapping_sub(end(guess) + 1);
        let first_positive = if signed { 128 } else { 0 };
        Self {
            carries: from_fn(|guess| f32::from_bits(carry(guess))),
            slopes: from_fn(|segment| line(segment)[0] as f32),
            intercepts: from_fn(|segment| line(segment)[1] as f32),
            steps: from_fn(|segment| steps(segment).min(255) as u8),
            shortfalls: from_fn(|segment| {
                2usize.wrapping_sub(steps(segment) + first_positive) as u8
            }),
            offsets: from_fn(|slot| decoding(slot)[0] as f32),
            units: from_fn(|slot| decoding(slot)[1] as f32),
        }
    }
}

/// Nearest rounding and decoding for `dynamic-signed` or `dynamic-unsigned` at 8 bits.
#[derive(Clone, Copy)]
pub struct Dynamic8<const SIGNED: bool>(pub &'static CodeTable);

impl<const SIGNED: bool> Dynamic8<SIGNED> {
    /// The codes of magnitudes, in the order that packs leave.
    #[inline(always)]
    fn nearest<S: Lanes>(self, size: Batch<S>) -> S::I {
        let decades = &self.0.decades;
        let (per_bit, start) = (S::splat_i(GUESS_SLOPE << 16), S::splat_i(GUESS_INTERCEPT));
        let least = S::to_bits(S::splat(LEAST_GUESSED));
        // The vectors advance in step, as one alone would wait on itself.
        let bits = each_vector!(k => S::max_i(S::to_bits(size[k]), least));
        let guess = each_vector!(k => S::shr(S::dot_i16(bits[k], per_bit, start), GUESS_SHIFT));
        let carry = each_vector!(k => S::to_bits(S::pick(&decades.carries, guess[k])));
        let segment = each_vector!(k => S::shr(S::add_i(bits[k], carry[k]), SEGMENT_SHIFT));
        let slope = each_vector!(k => S::pick(&decades.slopes, segment[k]));
        let intercept = each_vector!(k => S::pick(&decades.intercepts, segment[k]));
        let step = each_vector!(k => S::round_to_i32(S::mul_add(size[k], slope[k], intercept[k])));

        let (segment, step) = (to_bytes::<S>(segment), to_bytes::<S>(step));
        let steps = S::shuffle_u8(S::repeat_u8(&decades.steps), segment);
        S::sub_u8(S::min_u8(step, steps), S::shuffle_u8(S::repeat_u8(&decades.shortfalls), segment))
    }
}

#[inline(always)]
fn to_bytes<S: Lanes>([a, b, c, d]: [S::I; 4]) -> S::I {
    S::pack_u8(S::pack_i16(a, b), S::pack_i16(c, d))
}

impl<const SIGNED: bool> Encoder for Dynamic8<SIGNED> {
    #[inline(always)]
    unsafe fn encode<S: Lanes>(self, scaled: Batch<S>, index: usize) -> S::I {
        if !S::PICKS_IN_REGISTERS {
            return Bucketed::<SIGNED>(self.0).encode::<S>(scaled, index);
        }
        if !SIGNED {
            return S::order_four(self.nearest::<S>(scaled));
        }
        let [a, b, c, d] = each_vector!(k => S::to_bits(scaled[k]));
        let packed = S::pack_i8(S::pack_i16(a, b), S::pack_i16(c, d));
        let negative = S::and(S::shr(packed, 7), S::splat_u8(1));
        let positive = self.nearest::<S>(each_vector!(k => S::from_bits(S::magnitude(scaled[k]))));
        // A negative value's code is 254 less that of its magnitude, but the table has no -1.
        let capped = S::min_u8(positive, S::xor(negative, S::splat_u8(255)));
        let flipped = S::xor(capped, S::sub_u8(S::splat_i(0), negative));
        S::order_four(S::sub_u8(flipped, negative))
    }
}

impl<const SIGNED: bool> Decoder for Dynamic8<SIGNED> {
    #[inline(always)]
    unsafe fn decode<S: Lanes>(self, codes: *const u8) -> Batch<S> {
        if !S::PICKS_IN_REGISTERS {
            return Gathered(self.0).decode::<S>(codes);
        }
        let (decades, codes) = (&self.0.decades, S::load_u8_batch(codes));
        // The vectors advance in step, as one alone would wait on itself.
        let ranks = each_vector!(k => S::to_bits(S::add(codes[k], S::splat(if SIGNED { -127.0 } else { 1.0 }))));
        let slots = each_vector!(k => S::shr(ranks[k], 23));
        let offsets = each_vector!(k => S::pick(&decades.offsets, slots[k]));
        let sizes = each_vector!(k => S::pick(&decades.units, slots[k]));
        let units = if SIGNED {
            let powers = each_vector!(k => S::from_bits(S::and(ranks[k], S::splat_i(-1 << 23))));
            let steps = each_vector!(k => S::mul(S::from_bits(ranks[k]), S::splat(18.0)));
            each_vector!(k => S::mul_add(powers[k], offsets[k], steps[k]))
        } else {
            each_vector!(k => S::mul_add(codes[k], S::splat(18.0), offsets[k]))
        };
        each_vector!(k => S::mul(units[k], sizes[k]))
    }
}
