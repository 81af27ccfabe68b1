//! Stochastic rounding to the 8-bit dynamic tables, by arithmetic. A value's *rank* is its distance
//! from 0 in codes, with a fraction. Each decade has twice the entries of the one below, evenly
//! spaced and five times as far apart, and the gap between two decades is the mean of their spacings.
use super::{Bracketed, CodeTable, Dithered, Encoder, Key, Uniform};
use crate::stream::{Batch, Lanes};

/// As a function of an f32's bits this line passes from one decade to the next inside each gap.
const BITS_PER_DECADE: f32 = 3.28 * 8_388_608.0;
const BITS_BETWEEN_FIRST_DECADES: f32 = 107.22 * 8_388_608.0;
const ROUNDER: f32 = 12_582_912.0;

#[derive(Clone, Copy)]
pub struct RandomDynamic8<const SIGNED: bool>(pub &'static CodeTable, pub Key);

impl<const SIGNED: bool> RandomDynamic8<SIGNED> {
    /// An unsigned decade has twice the entries.
    const DOUBLED: usize = !SIGNED as usize;

    /// Ranks per unit in each decade, by the f32 exponent of its number of entries.
    const SLOPES: [f32; 8] = {
        let (mut slopes, mut slope, mut decade) = ([0.0; 8], (1 + Self::DOUBLED) as f64 / 9e-7, 0);
        while decade < 7 {
            slopes[(127 + Self::DOUBLED + decade) % 8] = slope as f32;
            (slope, decade) = (slope / 5.0, decade + 1);
        }
        slopes
    };

    #[inline(always)]
    fn rank<S: Lanes>(size: S::F) -> S::F {
        let doubled = Self::DOUBLED as f32;
        let bounded = S::lesser(S::greater(size, S::splat(5e-7)), S::splat(0.5));
        let decade = line::<S>(
            S::to_f32(S::to_bits(bounded)),
            1.0 / BITS_PER_DECADE,
            0.5 - BITS_BETWEEN_FIRST_DECADES / BITS_PER_DECADE,
        );
        let exponent = S::to_bits(S::add(decade, S::splat(ROUNDER + 127.0 + doubled)));
        let entries = S::from_bits(S::shl(exponent, 23));
        let offset = line::<S>(entries, 8.0 / 9.0, -0.5 - doubled);
        let within = S::mul_add(size, S::pick(&Self::SLOPES, exponent), offset);
        let below = line::<S>(entries, -2.0 / 3.0, 2.0 / 3.0 * doubled);
        let above = line::<S>(entries, 4.0 / 3.0, -2.0 / 3.0 * (1.0 + doubled));
        let in_gaps = S::lesser(
            S::mul_add(within, S::splat(5.0 / 3.0), below),
            S::mul_add(within, S::splat(1.0 / 3.0), above),
        );
        // The gaps from 0 and to 1 have widths of their own.
        let (first, last_gap, top) =
            if SIGNED { (5.5e-7, 0.9 / 128.0, 128.0) } else { (3.25e-7, 0.9 / 256.0, 255.0) };
        let from_zero = S::lesser(S::mul(size, S::splat(1.0 / first)), S::splat(1.0));
        let to_one = line::<S>(size, 1.0 / last_gap, top - 1.0 / last_gap);
        S::greater(S::lesser(within, in_gaps), S::greater(from_zero, to_one))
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
        let ranks = each_vector!(k => {
            if SIGNED {
                let sign = S::and(S::to_bits(scaled[k]), S::splat_i(i32::MIN));
                S::from_bits(S::xor(S::to_bits(Self::rank::<S>(S::abs(scaled[k]))), sign))
            } else {
                Self::rank::<S>(scaled[k])
            }
        });
        Dithered(Uniform::around(if SIGNED { 127 } else { 0 }), key).encode::<S>(ranks, index)
    }
}
