//! The second half of quantizing: from the extent of each group to scales and packed codes.
use super::codes::{
    Bracketed, Bucketed, Dithered, Dynamic8, Encoder, Key, RandomDynamic8, Rounded, Searched,
    TableName, Uniform, flush_subnormal, over_scale,
};
use super::elementwise::{Output, Plane};
use super::fold::{Extent, Prefetch};
use super::groups::{Numbers, PerGroup, PerRun};
use super::packing::{pack, width_of};
use super::{Lanes, TILE, TileOf, batches, pieces};
use crate::ops::quantize::{Kind, Quantize};
use std::ops::Range;

/// An element's scaled value is `(x - origin) * factor`.
#[derive(Clone, Copy)]
pub struct Scaling {
    pub origins: PerGroup,
    pub factors: PerGroup,
    pub prefetch: Prefetch,
    /// For 8-bit codes. The task must finish it.
    pub output: Output,
}

pub struct Room {
    x: TileOf<f32>,
    origins: TileOf<f32>,
    factors: TileOf<f32>,
    codes: TileOf<u8>,
}

/// The whole batches of a tile, ready to encode.
#[derive(Clone, Copy)]
struct Tile<N> {
    start: usize,
    count: usize,
    x: *const f32,
    /// Only affine codes read them.
    origins: N,
    factors: N,
    prefetch: Prefetch,
    codes: *mut u8,
    output: Output,
}

impl<N: Numbers> Tile<N> {
    fn new<S: Lanes>(
        range: &Range<usize>,
        x: *const f32,
        [origins, factors]: [N; 2],
        codes: *mut u8,
        Scaling { prefetch, output, .. }: Scaling,
    ) -> Self {
        let (start, count, output) = (range.start, range.len(), output.at::<S>(codes));
        Self { start, count, x, origins, factors, prefetch, codes, output }
    }

    unsafe fn encode<S: Lanes>(self, encoder: impl Encoder) {
        self.encode_from::<S, false>(encoder)
    }

    unsafe fn encode_from<S: Lanes, const ORIGINS: bool>(self, encoder: impl Encoder) {
        vectorized!(S, {
            for i in batches::<S>(self.count) {
                self.prefetch.fetch::<S>(self.start + i);
                let mut x = S::load_batch(self.x.add(i));
                if ORIGINS {
                    let origins = self.origins.at::<S>(i);
                    x = each_vector!(k => S::sub(x[k], origins[k]));
                }
                let factors = self.factors.at::<S>(i);
                let scaled = each_vector!(k => S::mul(x[k], factors[k]));
                let codes = encoder.encode::<S>(scaled, self.start + i);
                self.output.store::<S>(self.codes.add(i), codes, TILE);
            }
        })
    }
}

impl Quantize {
    pub fn output(&self) -> Output {
        Output::of_narrowed(self.encoded.groups.length())
    }

    /// Gives the origins and factors of a vector of groups, and stores the scales and offsets of
    /// the first `owned`.
    #[inline(always)]
    pub unsafe fn store_scales<S: Lanes, E: Extent>(
        &self,
        group: usize,
        owned: usize,
        keys: [S::I; 2],
    ) -> [S::F; 2] {
        let encoded = &self.encoded;
        let half = (1 << (encoded.bits - 1)) as f32;
        let steps = match encoded.kind {
            Kind::Symmetric => half - 1.0,
            Kind::Affine => 2.0 * half - 1.0,
            Kind::Table => 1.0,
        };
        let [origin, span] = E::origin_and_span::<S>(keys);
        let scale = flush_subnormal::<S>(S::div(span, S::splat(steps)));
        S::store_first(encoded.scales.at(group), scale, owned);
        if encoded.kind == Kind::Affine {
            let offset = S::mul_add(scale, S::splat(half), origin);
            S::store_first(encoded.offsets.at(group), offset, owned);
        }
        [origin, over_scale::<S>(S::splat(1.0), scale)]
    }

    /// Writes the codes of a range that starts a byte, and ends one or ends the tensor.
    pub unsafe fn encode<S: Lanes>(&self, range: Range<usize>, scaling: Scaling, room: &mut Room) {
        // Only staging in `room` needs tiles that are short.
        for long in pieces(range, PerRun::LONGEST) {
            let x = self.x.at(long.start);
            let codes = self.place_for::<S>(&long);
            if !codes.is_some_and(|codes| self.encode_runs::<S>(&long, x, codes, scaling)) {
                pieces(long, TILE).for_each(|tile| self.encode_staged::<S>(tile, scaling, room));
            }
        }
    }

    /// Where the codes of a range can be stored as they are made: they must be whole batches of bytes.
    fn place_for<S: Lanes>(&self, range: &Range<usize>) -> Option<*mut u8> {
        let direct = width_of(self.encoded.bits) == 8 && range.len().is_multiple_of(S::BATCH);
        direct.then(|| self.encoded.codes.at(range.start))
    }

    /// Does nothing and gives false unless the numbers of the groups can be read where they lie.
    unsafe fn encode_runs<S: Lanes>(
        &self,
        range: &Range<usize>,
        x: *const f32,
        codes: *mut u8,
        scaling: Scaling,
    ) -> bool {
        let numbers =
            self.encoded.groups.per_run::<S, 2>([scaling.origins, scaling.factors], range);
        numbers
            .map(|numbers| self.encode_tile::<S>(Tile::new::<S>(range, x, numbers, codes, scaling)))
            .is_some()
    }

    unsafe fn encode_staged<S: Lanes>(
        &self,
        range: Range<usize>,
        scaling: Scaling,
        room: &mut Room,
    ) {
        let (groups, width) = (self.encoded.groups, width_of(self.encoded.bits));
        let mut x = self.x.at(range.start);
        if range.start + range.len().next_multiple_of(S::BATCH) > groups.length() {
            x = room.x.start();
            Plane::of(self.x).copy_out(&range, x.cast());
        }
        let place = self.place_for::<S>(&range);
        let (codes, scaling) = match place {
            Some(codes) => (codes, scaling),
            None => (room.codes.start(), Scaling { output: Output::CACHED, ..scaling }),
        };
        if !self.encode_runs::<S>(&range, x, codes, scaling) {
            let factors = groups.spread::<S>(scaling.factors, &range, &mut room.factors);
            let origins = match self.encoded.kind {
                Kind::Affine => groups.spread::<S>(scaling.origins, &range, &mut room.origins),
                _ => factors,
            };
            self.encode_tile::<S>(Tile::new::<S>(&range, x, [origins, factors], codes, scaling));
        }
        if place.is_none() {
            let packed = Plane::packed(self.encoded.codes, width).at(range.start);
            pack::<S>(&mut room.codes, range.len(), width, packed);
        }
    }

    unsafe fn encode_tile<S: Lanes>(&self, tile: Tile<impl Numbers>) {
        let (bits, table, key) = (self.encoded.bits, self.encoded.table, Key(self.key0, self.key1));
        let uniform = match (self.encoded.kind, table.name) {
            (Kind::Symmetric, _) if self.stochastic => Uniform::symmetric(bits),
            (Kind::Symmetric, _) => return tile.encode::<S>(Rounded(Uniform::symmetric(bits))),
            (Kind::Affine, _) if self.stochastic => {
                return tile.encode_from::<S, true>(Dithered(Uniform::affine(bits), key));
            }
            (Kind::Affine, _) => {
                return tile.encode_from::<S, true>(Rounded(Uniform::affine(bits)));
            }
            (_, TableName::LinearNonzero) => Uniform::linear_nonzero(bits),
            (_, TableName::DynamicSigned) if bits == 8 && self.stochastic => {
                return tile.encode::<S>(RandomDynamic8::<true>(table.open(bits), key));
            }
            (_, TableName::DynamicUnsigned) if bits == 8 && self.stochastic => {
                return tile.encode::<S>(RandomDynamic8::<false>(table.open(bits), key));
            }
            _ if self.stochastic => return tile.encode::<S>(Bracketed(table.open(bits), key)),
            (_, TableName::DynamicSigned) if bits == 8 => {
                return tile.encode::<S>(Dynamic8::<true>(table.open(bits)));
            }
            (_, TableName::DynamicUnsigned) if bits == 8 => {
                return tile.encode::<S>(Dynamic8::<false>(table.open(bits)));
            }
            (_, TableName::DynamicSigned) if bits == 4 => {
                return tile.encode::<S>(Searched(table.open(bits)));
            }
            _ => return tile.encode::<S>(Bucketed::<true>(table.open(bits))),
        };
        if self.stochastic {
            tile.encode::<S>(Dithered(uniform, key))
        } else {
            tile.encode::<S>(uniform)
        }
    }
}
