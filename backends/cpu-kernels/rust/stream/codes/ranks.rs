//! Stochastic rounding to the 8-bit dynamic tables, by arithmetic. A value's *rank* is its distance
//! from 0 in codes, with a fraction. Each decade has twice the entries of the one below, evenly
//! spaced and five times as far apart, and the gap between two decades is the mean of their spacings.
use super::{Bracketed, CodeTable, Dithered, Encoder, Key, Uniform};
use crate::stream::{Batch, Lanes};

/// The bits of an f32 over this, rounded, go up by one well inside each decade.
const BITS_PER_DECADE: f32 = 3.365 * 8_388_608.0;
const ROUNDER: f32 = 12_582_912.0;
/// They give this around the gap that follows the least decade.
const FIRST_GAP: f32 = 32.0;

#[derive(Clone, Copy)]
pub struct RandomDynamic8<const SIGNED: bool>(pub &'static CodeTable, pub Key);

/// For each decade: the line of ranks through its entries, less a base of `-1.8 * intercept`.
struct Lines {
    slopes: [f32; 8],
    intercepts: [f32; 8],
}

impl<const SIGNED: bool> RandomDynamic8<SIGNED> {
    const FIRST_ENTRIES: f64 = if SIGNED { 1.0 } else { 2.0 };
    /// Where each line is at its decade's last entry. No other choice makes the base a plain multiple.
    const AT_LAST: f64 = (Self::FIRST_ENTRIES - 0.5) / 0.8 - 0.5;

    /// The eighth place is reached from below, and repeats the first.
    const LINES: Lines = {
        let mut lines = Lines { slopes: [0.0; 8], intercepts: [0.0; 8] };
        let (mut entries, mut top, mut place) = (Self::FIRST_ENTRIES, 1e-6f64, 0);
        while place < 8 {
            if place == 7 {
                (entries, top) = (Self::FIRST_ENTRIES, 1e-6);
            }
            lines.slopes[place] = (entries / (0.9 * top)) as f32;
            lines.intercepts[place] = (Self::AT_LAST + 0.5 - entries / 0.9) as f32;
            (entries, top, place) = (2.0 * entries, 10.0 * top, place + 1);
        }
        lines
    };

    /// Short of its last gap the rank is concave, so it is the least of the lines that it follows:
    /// those of a decade, of the gap after it and of the next decade, and the one from 0.
    #[inline(always)]
    fn ranks_of_sizes<S: Lanes>(size: Batch<S>) -> Batch<S> {
        let (Lines { slopes, intercepts }, at_last) = (&Self::LINES, Self::AT_LAST as f32);
        let (first, last_gap, top) =
            if SIGNED { (5.5e-7, 0.9 / 128.0, 128.0) } else { (3.25e-7, 0.9 / 256.0, 255.0) };
        // The vectors advance in step, as one alone would wait on itself.
        let bits = each_vector!(k => S::to_f32(S::to_bits(size[k])));
        let place = each_vector!(k => {
            S::to_bits(line::<S>(bits[k], 1.0 / BITS_PER_DECADE, ROUNDER - FIRST_GAP))
        });
        let lines = each_vector!(k => (S::pick(slopes, place[k]), S::pick(intercepts, place[k])));
        let within = each_vector!(k => S::mul_add(size[k], lines[k].0, lines[k].1));
        let in_gap = each_vector!(k => line::<S>(within[k], 1.0 / 3.0, at_last * 2.0 / 3.0));
        let beyond = each_vector!(k => line::<S>(within[k], 0.2, 0.4 + 0.8 * at_last));
        let least = each_vector!(k => S::min(S::min(in_gap[k], beyond[k]), within[k]));
        let rank = each_vector!(k => S::mul_add(lines[k].1, S::splat(-1.8), least[k]));
        each_vector!(k => {
            let from_zero = S::mul(size[k], S::splat(1.0 / first));
            let to_one = line::<S>(size[k], 1.0 / last_gap, top - 1.0 / last_gap);
            S::max(S::lesser(rank[k], from_zero), to_one)
        })
    }

    /// The first half of encoding, on levels with `PICKS_IN_REGISTERS`.
    #[inline(always)]
    pub fn ranks<S: Lanes>(scaled: Batch<S>) -> Batch<S> {
        if !SIGNED {
            return Self::ranks_of_sizes::<S>(scaled);
        }
        let sizes = Self::ranks_of_sizes::<S>(each_vector!(k => S::abs(scaled[k])));
        each_vector!(k => {
            let sign = S::and(S::to_bits(scaled[k]), S::splat_i(i32::MIN));
            S::from_bits(S::xor(S::to_bits(sizes[k]), sign))
        })
    }
}

/// The second half.
#[derive(Clone, Copy)]
pub struct RandomRanks<const SIGNED: bool>(pub Key);

impl<const SIGNED: bool> Encoder for RandomRanks<SIGNED> {
    #[inline(always)]
    unsafe fn encode<S: Lanes>(self, ranks: Batch<S>, index: usize) -> S::I {
        Dithered(Uniform::around(if SIGNED { 127 } else { 0 }), self.0).encode::<S>(ranks, index)
    }
}

#[inline(always)]
fn line<S: Lanes>(x: S::F, slope: f32, intercept: f32) -> S::F {
    S::mul_add(x, S::splat(slope), S::splat(intercept))
}

impl<const SIGNED: bool> Encoder for RandomDynamic8<SIGNED> {
    #[inline(always)]
    unsafe fn encode<S: Lanes>(self, scaled: Batch<S>, index: usize) -> S::I {
        let Self(table, key) = self;
        if !S::PICKS_IN_REGISTERS {
            return Bracketed(table, key).encode::<S>(scaled, index);
        }
        RandomRanks::<SIGNED>(key).encode::<S>(Self::ranks::<S>(scaled), index)
    }
}
