//! The codewords of polar moments, and the search for the one nearest to a pair in L1.
use crate::stream::{Batch, Lanes};
use std::array::from_fn;

/// Core's `polarTieMargin`.
const TIE_MARGIN: f32 = 1e-6;

/// The unsigned search is in whole numbers, where ties are exact. Their low bits hold the code.
const FIXED_ONE: f32 = (1 << 28) as f32;
const CODE_MASK: i32 = 15;

pub struct Codebook {
    pub bits: usize,
    /// Eight codewords are there twice.
    pub points: [[f32; 2]; 16],
    /// The elements of two pairs, by their codes side by side.
    pub two_pairs: [[f32; 4]; 256],
    /// x, y, and the code less half their sum.
    fixed: [[i32; 3]; 16],
}

impl Codebook {
    /// `coordinates` are core's `polarCodebook`.
    pub fn new(coordinates: &[f32]) -> Self {
        let size = coordinates.len() / 2;
        let bits = size.ilog2() as usize;
        let points = from_fn(|code| from_fn(|axis| coordinates[2 * (code & (size - 1)) + axis]));
        let two_pairs = from_fn(|codes| {
            let ([a, b], [c, d]) = (points[codes & 15], points[(codes >> bits) & 15]);
            [a, b, c, d]
        });
        let fixed = from_fn(|code| {
            let [x, y] = points[code].map(|part: f32| (part * FIXED_ONE) as i32 & !31);
            [x, y, code as i32 - (x + y) / 2]
        });
        Self { bits, points, two_pairs, fixed }
    }

    /// Tries every codeword. Up to a term that all share, half of `|x - a|` is `max(x, a) - a / 2`.
    #[inline(always)]
    pub fn nearest_unsigned<S: Lanes>(&self, x: Batch<S>, y: Batch<S>) -> [S::I; 4] {
        let (x, y) = (to_fixed::<S>(x), to_fixed::<S>(y));
        let mut best = [S::splat_i(i32::MAX); 4];
        for &[a, b, offset] in &self.fixed[..1 << self.bits] {
            let (a, b, offset) = (S::splat_i(a), S::splat_i(b), S::splat_i(offset));
            best = each_vector!(k => {
                let key = S::add_i(S::add_i(S::max_i(x[k], a), offset), S::max_i(y[k], b));
                S::min_i(best[k], key)
            });
        }
        each_vector!(k => S::and(best[k], S::splat_i(CODE_MASK)))
    }

    /// Each ring has eight codewords. By symmetry only the nearest one on an axis and the nearest
    /// on a diagonal can win.
    #[inline(always)]
    pub fn nearest_signed<S: Lanes>(&self, x: S::F, y: S::F) -> S::I {
        let (across, up) = (S::abs(x), S::abs(y));
        let (long, short) = (S::greater(across, up), S::lesser(across, up));
        let (mut to_axis, mut to_diagonal) = self.distances::<S>(0, long, short);
        let mut ring = S::splat_i(0);
        if self.bits == 4 {
            let (axis, diagonal) = self.distances::<S>(8, long, short);
            let outer = S::lt(S::lesser(axis, diagonal), S::lesser(to_axis, to_diagonal));
            ring = S::select_i(outer, S::splat_i(8), ring);
            (to_axis, to_diagonal) = (S::lesser(to_axis, axis), S::lesser(to_diagonal, diagonal));
        }
        // Near the origin and on the diagonals several axes tie, and the first of them wins.
        let lead = S::sub(S::sub(long, short), S::splat(TIE_MARGIN));
        let west = S::le(S::add(S::add(lead, x), up), S::zero());
        let mut axis = S::select_i(west, S::splat_i(4), S::splat_i(6));
        axis = S::select_i(S::le(lead, S::sub(y, across)), S::splat_i(2), axis);
        axis = S::select_i(S::le(lead, S::sub(x, up)), S::splat_i(0), axis);
        let (left, down) = (S::sar(S::to_bits(x), 31), S::sar(S::to_bits(y), 31));
        let turns = S::xor(S::and(left, S::splat_i(2)), S::and(down, S::splat_i(6)));
        let diagonal = S::or(turns, S::splat_i(1));
        S::or(ring, S::select_i(S::le(to_axis, to_diagonal), axis, diagonal))
    }

    /// To the first two codewords of the ring that starts at `first`.
    #[inline(always)]
    fn distances<S: Lanes>(&self, first: usize, long: S::F, short: S::F) -> (S::F, S::F) {
        let (radius, side) = (S::splat(self.points[first][0]), S::splat(self.points[first + 1][0]));
        (
            S::add(S::abs(S::sub(long, radius)), short),
            S::add(S::abs(S::sub(long, side)), S::abs(S::sub(short, side))),
        )
    }
}

#[inline(always)]
fn to_fixed<S: Lanes>(x: Batch<S>) -> [S::I; 4] {
    each_vector!(k => {
        S::and(S::trunc_to_i32(S::mul(x[k], S::splat(FIXED_ONE))), S::splat_i(!CODE_MASK))
    })
}
