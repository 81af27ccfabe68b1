//! Stochastic rounding to the 8-bit dynamic tables, by arithmetic. A value's place between the
//! codes is piecewise linear: one line across each decade's entries, and a steeper one up to them.
use super::decades::segment_of;
use super::{Bracketed, CodeTable, Dithered, Encoder, Key, Uniform};
use crate::stream::{Batch, Lanes};
use std::array::from_fn;

/// The segments of [`super::decades::Decades`], but each ends at its last entry.
pub struct Ranks {
    ends: [f32; 8],
    /// The slopes and intercepts of both lines. The lower of the two is the right one.
    lines: [[[f32; 8]; 2]; 2],
}

impl Ranks {
    /// `values` are those from 0 upwards. Other tables give constants of no use.
    pub fn new(values: &[f32], signed: bool) -> Self {
        let top = values.len() - 1;
        let last =
            |segment: usize| top.min(if signed { (2 << segment) - 1 } else { (4 << segment) - 2 });
        let before = |segment: usize| segment.checked_sub(1).map_or(0, last);
        let line = |from: usize, to: usize| {
            let slope = (to - from) as f64 / (f64::from(values[to]) - f64::from(values[from]));
            [slope, from as f64 - slope * f64::from(values[from])].map(|term| term as f32)
        };
        let lines_of = |segment: usize| {
            let (first, last) = (top.min(before(segment) + 1), last(segment));
            let rising = line(before(segment), first);
            [rising, if last > first { line(first, last) } else { rising }]
        };
        Self {
            ends: from_fn(|segment| values[last(segment)]),
            lines: from_fn(|line| from_fn(|term| from_fn(|segment| lines_of(segment)[line][term]))),
        }
    }
}

#[derive(Clone, Copy)]
pub struct RandomDynamic8<const SIGNED: bool>(pub &'static CodeTable, pub Key);

impl<const SIGNED: bool> Encoder for RandomDynamic8<SIGNED> {
    #[inline(always)]
    unsafe fn encode<S: Lanes>(self, scaled: Batch<S>, index: usize) -> S::I {
        let Self(table, key) = self;
        if !S::PICKS_IN_REGISTERS {
            return Bracketed(table, key).encode::<S>(scaled, index);
        }
        let Ranks { ends, lines: [rising, level] } = &table.ranks;
        let ranks = each_vector!(k => {
            let size = if SIGNED { S::abs(scaled[k]) } else { scaled[k] };
            let segment = segment_of::<S>(ends, size);
            let rank = S::min(
                S::mul_add(size, S::pick(&rising[0], segment), S::pick(&rising[1], segment)),
                S::mul_add(size, S::pick(&level[0], segment), S::pick(&level[1], segment)),
            );
            let sign = S::and(S::to_bits(scaled[k]), S::splat_i(if SIGNED { i32::MIN } else { 0 }));
            S::from_bits(S::xor(S::to_bits(rank), sign))
        });
        Dithered(Uniform::around(if SIGNED { 127 } else { 0 }), key).encode::<S>(ranks, index)
    }
}
