//! The codewords of polar moments, and the search for the one nearest to a pair in L1.
use crate::stream::{Batch, Lanes};
use std::array::from_fn;

/// Core's `polarTieMargin`.
const TIE_MARGIN: f32 = 1e-6;

/// The search is in whole numbers, where ties are exact. Their low bits tell the candidates apart.
pub const FIXED_ONE: f32 = (1 << 28) as f32;
const PLACE_MASK: i32 = 15;

/// Places 0 to 6 are for codewords below the diagonal, and this bit stands for their mirror images.
const MIRRORED: usize = 8;
const PLACES_ON_DIAGONAL: [usize; 2] = [7, 15];

/// The eighths of a turn to a quadrant, by the signs of x and y as bits 0 and 1.
const QUADRANT_TURNS: [u8; 16] = [0, 2, 6, 4, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];

pub struct Codebook {
    pub bits: usize,
    /// Eight codewords are there twice.
    pub points: [[f32; 2]; 16],
    /// The elements of two pairs, by their codes side by side.
    pub two_pairs: [[f32; 4]; 256],
    /// The codewords of the first half-quadrant: x, y, and their place less half their sum.
    candidates: [[i32; 3]; 9],
    /// By place: the bits of those x and y, which are zero on the diagonal, and the code.
    corners: [[f32; 8]; 2],
    codes: [u8; 16],
}

impl Codebook {
    /// `coordinates` are core's `polarCodebook`.
    pub fn new(coordinates: &[f32], signed: bool) -> Self {
        let size = coordinates.len() / 2;
        let bits = size.ilog2() as usize;
        let points = from_fn(|code| from_fn(|axis| coordinates[2 * (code & (size - 1)) + axis]));
        let two_pairs = from_fn(|codes| {
            let ([a, b], [c, d]) = (points[codes & 15], points[(codes >> bits) & 15]);
            [a, b, c, d]
        });
        let fixed = points.map(|point| point.map(|part: f32| (part * FIXED_ONE) as i32 & !31));
        let (mut candidates, mut corners, mut codes) = ([[0; 3]; 9], [[0.0; 8]; 2], [0; 16]);
        let (mut below, mut on_diagonal) = (0.., PLACES_ON_DIAGONAL.into_iter());
        let half_quadrant =
            (0..size).filter(|&code| (0..=fixed[code][0]).contains(&fixed[code][1]));
        for (candidate, code) in candidates.iter_mut().zip(half_quadrant) {
            let [x, y] = fixed[code];
            let place = match (signed, x == y) {
                (true, _) => Some(code),
                (_, true) => on_diagonal.next(),
                _ => below.next(),
            }
            .expect("at most two codewords on the diagonal");
            (*candidate, codes[place]) = ([x, y, place as i32 - (x + y) / 2], code as u8);
            if !signed && x != y {
                let image = fixed.iter().position(|&point| point == [y, x]);
                codes[place | MIRRORED] = image.expect("a symmetric codebook") as u8;
                [corners[0][place], corners[1][place]] = [x, y].map(|n| f32::from_bits(n as u32));
            }
        }
        Self { bits, points, two_pairs, candidates, corners, codes }
    }

    /// The place of the nearest of `count` candidates. By symmetry no other codeword is nearer to a
    /// pair in their half-quadrant. Up to a term that all share, half of `|x - a|` is `max(x, a) - a / 2`.
    #[inline(always)]
    fn nearest_place<S: Lanes>(
        &self,
        count: usize,
        long: [S::I; 4],
        short: [S::I; 4],
    ) -> [S::I; 4] {
        let mut best = [S::splat_i(i32::MAX); 4];
        for &[a, b, offset] in &self.candidates[..count] {
            let (a, b, offset) = (S::splat_i(a), S::splat_i(b), S::splat_i(offset));
            best = each_vector!(k => {
                let key = S::add_i(S::add_i(S::max_i(long[k], a), offset), S::max_i(short[k], b));
                S::min_i(best[k], key)
            });
        }
        each_vector!(k => S::and(best[k], S::splat_i(PLACE_MASK)))
    }

    /// A byte for each pair, whose elements are in units of `1 / FIXED_ONE`.
    #[inline(always)]
    pub fn nearest_unsigned<S: Lanes, const BITS: usize>(&self, x: Batch<S>, y: Batch<S>) -> S::I {
        let (x, y) = (whole::<S>(x), whole::<S>(y));
        let long = each_vector!(k => S::max_i(x[k], y[k]));
        let short = each_vector!(k => S::min_i(x[k], y[k]));
        let places = self.nearest_place::<S>(if BITS == 4 { 9 } else { 5 }, long, short);
        // The image of (a, b) is nearer only if x..y and b..a overlap. Otherwise the lower code wins.
        let places = each_vector!(k => {
            let a = S::to_bits(S::pick(&self.corners[0], places[k]));
            let b = S::to_bits(S::pick(&self.corners[1], places[k]));
            let overlap = S::lt_i(S::max_i(x[k], b), S::min_i(y[k], a));
            S::or(places[k], S::select_i(overlap, S::splat_i(MIRRORED as i32), S::splat_i(0)))
        });
        S::shuffle_u8(S::repeat_u8(&self.codes), S::narrow_to_u8(places))
    }

    /// The same for rings of eight codewords, whose candidates are on an axis and on a diagonal.
    #[inline(always)]
    pub fn nearest_signed<S: Lanes, const BITS: usize>(&self, x: Batch<S>, y: Batch<S>) -> S::I {
        let long = each_vector!(k => S::greater(S::abs(x[k]), S::abs(y[k])));
        let short = each_vector!(k => S::lesser(S::abs(x[k]), S::abs(y[k])));
        let axes = S::narrow_to_u8(each_vector!(k => {
            // Near the origin and on the diagonals several axes tie, and the first of them wins.
            let far = S::sub(long[k], S::splat(FIXED_ONE * TIE_MARGIN / 2.0));
            let west = S::le(S::add(x[k], far), S::zero());
            let mut axis = S::select_i(west, S::splat_i(4), S::splat_i(6));
            axis = S::select_i(S::le(far, y[k]), S::splat_i(2), axis);
            S::select_i(S::le(far, x[k]), S::splat_i(0), axis)
        }));
        let signs = S::narrow_to_u8(each_vector!(k => {
            let (left, down) = (S::shr(S::to_bits(x[k]), 31), S::shr(S::to_bits(y[k]), 31));
            S::add_i(S::add_i(left, down), down)
        }));
        let turns = S::shuffle_u8(S::repeat_u8(&QUADRANT_TURNS), signs);
        let places = self.nearest_place::<S>(2 * (BITS - 2), whole::<S>(long), whole::<S>(short));
        let places = S::narrow_to_u8(places);
        let on_diagonal = S::sub_u8(S::splat_i(0), S::and(places, S::splat_u8(1)));
        S::or(places, S::xor(axes, S::and(on_diagonal, S::xor(axes, turns))))
    }
}

#[inline(always)]
fn whole<S: Lanes>(x: Batch<S>) -> [S::I; 4] {
    each_vector!(k => S::and(S::trunc_to_i32(x[k]), S::splat_i(!PLACE_MASK)))
}
