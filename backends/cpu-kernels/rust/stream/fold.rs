//! Lane-wise reductions. Extremes are taken on the bits of the floats, as integers: that is exact,
//! never slow, and keeps a NaN, which the float instructions may drop.
use super::{Lanes, TILE};
use crate::simd::steps::anchored;
use std::ops::Range;

/// Running results, of which a fold uses the first [`Fold::PARTS`].
pub type Folded<S> = [<S as crate::simd::Simd>::I; 3];

pub trait Fold {
    const PARTS: usize = 1;

    #[inline(always)]
    fn of<S: Lanes>(x: S::F) -> Folded<S> {
        [S::to_bits(x); 3]
    }

    fn join<S: Lanes>(a: Folded<S>, b: Folded<S>) -> Folded<S>;
}

/// A fold that finds what a scale is made from.
pub trait Extent: Fold {
    /// Keys for the upper and the lower bound. The larger of two keys is the wider bound.
    fn keys<S: Lanes>(folded: Folded<S>) -> [S::I; 2];
    /// The origin of the codes, and the distance from it that they must cover.
    fn origin_and_span<S: Lanes>(keys: [S::I; 2]) -> [S::F; 2];
}

pub struct Sum;

impl Fold for Sum {
    #[inline(always)]
    fn join<S: Lanes>(a: Folded<S>, b: Folded<S>) -> Folded<S> {
        [S::to_bits(S::add(S::from_bits(a[0]), S::from_bits(b[0]))); 3]
    }
}

pub struct MaxAbs;

impl Fold for MaxAbs {
    #[inline(always)]
    fn of<S: Lanes>(x: S::F) -> Folded<S> {
        [S::magnitude(x); 3]
    }

    #[inline(always)]
    fn join<S: Lanes>(a: Folded<S>, b: Folded<S>) -> Folded<S> {
        [S::max_i(a[0], b[0]); 3]
    }
}

impl Extent for MaxAbs {
    #[inline(always)]
    fn keys<S: Lanes>(folded: Folded<S>) -> [S::I; 2] {
        [folded[0]; 2]
    }

    #[inline(always)]
    fn origin_and_span<S: Lanes>(keys: [S::I; 2]) -> [S::F; 2] {
        [S::zero(), S::from_bits(keys[0])]
    }
}

/// Keeps the most positive value, the most negative one, and the one that is the other bound when
/// all have the same sign.
pub struct MinMax;

/// Maps the bits of floats to integers in the same order, and back.
#[inline(always)]
fn ordered<S: Lanes>(bits: S::I) -> S::I {
    S::xor(bits, S::shr(S::sar(bits, 31), 1))
}

impl Fold for MinMax {
    const PARTS: usize = 3;

    #[inline(always)]
    fn join<S: Lanes>(a: Folded<S>, b: Folded<S>) -> Folded<S> {
        [S::max_i(a[0], b[0]), S::max_u32(a[1], b[1]), S::min_u32(a[2], b[2])]
    }
}

impl Extent for MinMax {
    #[inline(always)]
    fn keys<S: Lanes>([positive, negative, inner]: Folded<S>) -> [S::I; 2] {
        let inner = ordered::<S>(inner);
        let least = S::min_i(ordered::<S>(negative), inner);
        [S::max_i(ordered::<S>(positive), inner), S::xor(least, S::splat_i(-1))]
    }

    #[inline(always)]
    fn origin_and_span<S: Lanes>([upper, lower]: [S::I; 2]) -> [S::F; 2] {
        let least = S::from_bits(ordered::<S>(S::xor(lower, S::splat_i(-1))));
        [least, S::sub(S::from_bits(ordered::<S>(upper)), least)]
    }
}

/// Folds four vectors that are `stride` elements apart, of which `lanes` may be read.
#[inline(always)]
pub unsafe fn fold_four<S: Lanes, F: Fold>(
    x: *const f32,
    stride: usize,
    lanes: usize,
) -> Folded<S> {
    let x = anchored(x);
    let [a, b, c, d] = each_vector!(k => F::of::<S>(S::load_first(x.add(k * stride), lanes)));
    F::join::<S>(F::join::<S>(a, b), F::join::<S>(c, d))
}

/// Prefetches elements while a pass works on earlier ones.
#[derive(Clone, Copy)]
pub enum Prefetch {
    /// Those a little further on, for a pass that is alone.
    Near(*const f32),
    /// Half of the next range. Measuring a range and then encoding it fetch a half each, so that
    /// memory is busy all the time.
    HalfOfNext(*const u16),
    /// The same in uneven shares, for a second pass that is slow.
    QuarterOfNext(*const u8),
    RestOfNext(*const [u8; 3]),
}

impl Prefetch {
    /// For the first and the second pass.
    pub fn after(x: *const f32, range: &Range<usize>, slow: bool) -> [Self; 2] {
        let next = x.wrapping_add(range.end);
        if slow {
            let rest = next.wrapping_byte_add(range.len()).cast::<[u8; 3]>();
            return [
                Self::QuarterOfNext(next.cast::<u8>().wrapping_sub(range.start)),
                Self::RestOfNext(rest.wrapping_sub(range.start)),
            ];
        }
        let first = next.cast::<u16>().wrapping_sub(range.start);
        [first, first.wrapping_add(range.len())].map(Self::HalfOfNext)
    }

    /// Half an f32 or a bf16 from `next` on, for each element that a pass takes from `start` on.
    #[inline(always)]
    pub fn half_from<T>(next: *const T, start: usize) -> Self {
        if size_of::<T>() == 4 {
            Self::HalfOfNext(next.cast::<u16>().wrapping_sub(start))
        } else {
            Self::QuarterOfNext(next.cast::<u8>().wrapping_sub(start))
        }
    }

    pub fn along(x: *const f32) -> Self {
        Self::Near(x.wrapping_add(TILE))
    }

    /// `index` is that of the batch in work.
    #[inline(always)]
    pub fn fetch<S: Lanes>(self, index: usize) {
        match self {
            Self::Near(x) => S::prefetch_batch(x.wrapping_add(index)),
            Self::HalfOfNext(x) => S::prefetch_batch(x.wrapping_add(index)),
            Self::QuarterOfNext(x) => S::prefetch_batch(x.wrapping_add(index)),
            Self::RestOfNext(x) => S::prefetch_batch(x.wrapping_add(index)),
        }
    }
}

/// Lane-wise keys of a run. A ragged end repeats elements, which changes no extreme.
#[inline(always)]
pub unsafe fn keys_of_run<S: Lanes, E: Extent>(
    x: *const f32,
    run: Range<usize>,
    prefetch: Prefetch,
) -> [S::I; 2] {
    let (x, length) = (x.add(run.start), run.end - run.start);
    if length < S::LANES {
        let lanes = S::select(S::first_lanes(length), S::load_partial(x, length), S::splat(*x));
        return E::keys::<S>(E::of::<S>(lanes));
    }
    let mut folded = E::of::<S>(S::load(x.add(length - S::LANES)));
    let mut done = 0;
    while done + S::BATCH <= length {
        prefetch.fetch::<S>(run.start + done);
        folded = E::join::<S>(folded, fold_four::<S, E>(x.add(done), S::LANES, S::LANES));
        done += S::BATCH;
    }
    while done + S::LANES < length {
        folded = E::join::<S>(folded, E::of::<S>(S::load(x.add(done))));
        done += S::LANES;
    }
    E::keys::<S>(folded)
}
