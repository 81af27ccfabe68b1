//! The 8-bit dynamic tables by arithmetic. Within each power of ten their entries are evenly
//! spaced, so a few constants for each of seven decades replace a look-up in memory.
use super::{Bucketed, CodeTable, Decoder, Encoder, Gathered};
use crate::stream::{Batch, Lanes};
use std::array::from_fn;

/// Positive codes fall into eight segments: the decades, the least of them with zero, and then 1.
pub struct Decades {
    /// Where each segment ends.
    ends: [f32; 8],
    /// `round(x * slope + intercept)` is the step within a segment, up to its last.
    slopes: [f32; 8],
    intercepts: [f32; 8],
    last_steps: [f32; 8],
    /// A value is a whole number of units. These two go by the f32 exponent of the code's rank.
    offsets: [f32; 8],
    units: [f32; 8],
}

/// The bits of an f32 rise by about this much in a decade. From `LEAST_GUESSED` to 1, rounding
/// their quotient gives 33 to 39, and every end of a segment falls well inside its own number.
const BITS_PER_DECADE: f32 = 3.25 * 8_388_608.0;
const LEAST_GUESSED: f32 = 1.0 / 1_048_576.0;
const FIRST_GUESS: f32 = 33.0;
const ROUNDER: f32 = 12_582_912.0;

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
                [slope, -0.5 - slope * midpoint(0)]
            }
            7 => [0.0; 2],
            _ => [steps(segment) as f64 / (0.9 * top(segment)), steps(segment) as f64 / -9.0 - 0.5],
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
        Self {
            ends: from_fn(|segment| midpoint(2 * steps(segment) - 1 - doubled) as f32),
            slopes: from_fn(|segment| line(segment)[0] as f32),
            intercepts: from_fn(|segment| line(segment)[1] as f32),
            last_steps: from_fn(|segment| f32::from_bits(steps(segment) as u32 - 1)),
            offsets: from_fn(|slot| decoding(slot)[0] as f32),
            units: from_fn(|slot| decoding(slot)[1] as f32),
        }
    }
}

/// Nearest rounding and decoding for `dynamic-signed` or `dynamic-unsigned` at 8 bits.
#[derive(Clone, Copy)]
pub struct Dynamic8<const SIGNED: bool>(pub &'static CodeTable);

impl<const SIGNED: bool> Dynamic8<SIGNED> {
    #[inline(always)]
    fn nearest<S: Lanes>(self, x: Batch<S>) -> [S::I; 4] {
        let decades = &self.0.decades;
        let (per_bit, rounder) = (S::splat(1.0 / BITS_PER_DECADE), S::splat(ROUNDER - FIRST_GUESS));
        let least = S::to_bits(S::splat(LEAST_GUESSED));
        // The vectors advance in step, as one alone would wait on itself.
        let size = each_vector!(k => if SIGNED { S::from_bits(S::magnitude(x[k])) } else { x[k] });
        let logarithm = each_vector!(k => S::to_f32(S::max_i(S::to_bits(size[k]), least)));
        let guess = each_vector!(k => S::to_bits(S::mul_add(logarithm[k], per_bit, rounder)));
        let end = each_vector!(k => S::pick(&decades.ends, guess[k]));
        let past = each_vector!(k => S::lt(end[k], size[k]));
        let segment =
            each_vector!(k => S::select_i(past[k], S::add_i(guess[k], S::splat_i(1)), guess[k]));

        let slope = each_vector!(k => S::pick(&decades.slopes, segment[k]));
        let intercept = each_vector!(k => S::pick(&decades.intercepts, segment[k]));
        let last = each_vector!(k => S::to_bits(S::pick(&decades.last_steps, segment[k])));
        let place = each_vector!(k => S::mul_add(size[k], slope[k], intercept[k]));
        let step = each_vector!(k => S::round_to_i32(place[k]));
        // A segment's first rank is its number of steps.
        let below_rank = each_vector!(k => S::add_i(S::min_i(step[k], last[k]), last[k]));
        if !SIGNED {
            return below_rank;
        }
        each_vector!(k => {
            let sign = S::sar(S::to_bits(x[k]), 31);
            S::add_i(S::add_i(S::xor(below_rank[k], sign), sign), S::splat_i(128))
        })
    }
}

impl<const SIGNED: bool> Encoder for Dynamic8<SIGNED> {
    #[inline(always)]
    unsafe fn encode<S: Lanes>(self, scaled: Batch<S>, index: usize) -> S::I {
        if !S::PICKS_IN_REGISTERS {
            return Bucketed::<SIGNED>(self.0).encode::<S>(scaled, index);
        }
        let [a, b, c, d] = self.nearest::<S>(scaled);
        S::order_four(S::pack_u8(S::pack_i16(a, b), S::pack_i16(c, d)))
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
