//! The fused optimizer step, generic over a [`Rule`] and the [`Codec`] of each of its four operands.
//! A new method adds a rule or a codec, and a line to `ops/optimizer_step.rs`.
use super::elementwise::Plane;
use super::{Batch, Lanes, Order, TILE, TileOf, batches, in_parallel, pieces, task_length};
use crate::simd::{MAX_LANES, Simd};
use crate::{Context, Result};
use safeguards::{Rounds, Safeguards};
use std::array::from_fn;
use std::ops::Range;

pub mod blocks;
pub mod buffered;
pub mod codebook;
pub mod companded;
pub mod factors;
pub mod floats;
pub mod polar;
pub mod rank1;
pub mod rules;
pub mod safeguards;

/// The smallest and the largest number of elements that share a scale.
const SMALLEST_BLOCK: usize = 32;
const LARGEST_BLOCK: usize = 256;

/// One vector of each thing that a step changes.
#[derive(Clone, Copy)]
pub struct Values<S: Simd> {
    pub weight: S::F,
    pub m: S::F,
    pub v: S::F,
}

pub trait Rule: Copy + Sync {
    /// `SAFE` asks for the bound on a step, in the rules that have one.
    fn apply<S: Simd, const SAFE: bool>(self, old: Values<S>, gradient: S::F) -> Values<S>;
}

/// The units in which a rule sees a moment. A codec with scales converts them once for a block,
/// which spares the rule its products with constants for each element.
#[derive(Clone, Copy)]
pub struct Units {
    /// Takes a stored value to what the rule is given.
    pub on_load: f32,
    /// Takes what the rule gives back to the value to store. It is positive.
    pub on_store: f32,
}

impl Units {
    pub const PLAIN: Self = Self { on_load: 1.0, on_store: 1.0 };
}

/// A rule that has a cheaper form in other units.
pub trait Rescale: Rule {
    /// That form, and the units of `m` and `v`.
    fn rescaled(self) -> (impl Rule, [Units; 2]);
}

/// How one operand is stored. For each tile the step calls `open`, then `load` and `store` for
/// each batch, then `close`. Indices count from the start of the tile.
pub trait Codec: Copy + Sync {
    /// What `open` prepares for the other methods.
    type Open: Copy;
    const ROUNDS: Rounds = Rounds::Never;

    /// The arrays that have an entry for each element.
    fn planes(self) -> [Plane; 2];
    unsafe fn open<S: Lanes>(self, tile: Tile) -> Self::Open;
    unsafe fn load<S: Lanes>(self, open: Self::Open, index: usize) -> Batch<S>;
    unsafe fn store<S: Lanes>(self, open: Self::Open, index: usize, values: Batch<S>);
    unsafe fn close<S: Lanes>(self, _open: Self::Open) {}
}

/// One operand's part of a tile. It starts a block.
#[derive(Clone, Copy)]
pub struct Tile {
    start: usize,
    count: usize,
    /// The tile in each plane, or a copy of it, with room up to the end of the last batch.
    planes: [*mut u8; 2],
    /// The next tile of the weights for `m`, and of the gradient for `v`.
    upcoming: *const u8,
    room: *mut Room,
    thread: usize,
}

impl Tile {
    #[inline(always)]
    unsafe fn values(self) -> *mut f32 {
        (*self.room).values.start()
    }

    /// Memory would idle while a moment is encoded, so each batch of that loop calls this.
    #[inline(always)]
    fn fetch_upcoming<S: Lanes>(self, index: usize) {
        S::prefetch_batch(self.upcoming.cast::<f32>().wrapping_add(index))
    }

    fn range(self) -> Range<usize> {
        self.start..self.start + self.count
    }
}

/// A codec's scratch memory.
#[repr(C)]
struct Room {
    /// Fresh values that wait for their scale.
    values: TileOf<f32>,
    codes: TileOf<u8>,
    /// A vector of lane-wise maxima for each block.
    peaks: [i32; TILE / SMALLEST_BLOCK * MAX_LANES],
    scales: [f32; TILE / SMALLEST_BLOCK],
    /// Scales that differ from element to element.
    spread: [TileOf<f32>; 4],
    /// Copies of a ragged last block.
    padded: [[f32; LARGEST_BLOCK]; 2],
}

/// A rule with the codecs of the weights, the gradient and both moments.
#[derive(Clone, Copy)]
pub struct Step<R, W, G, M, V> {
    pub rule: R,
    pub weights: W,
    pub gradient: G,
    pub m: M,
    pub v: V,
}

const GRADIENT: usize = 1;

impl<R: Rule, W: Codec, G: Codec, M: Codec, V: Codec> Step<R, W, G, M, V> {
    pub unsafe fn run<S: Lanes>(
        self,
        context: &mut Context,
        length: usize,
        order: Order,
        safeguards: Safeguards,
    ) -> Result {
        let planes =
            [self.weights.planes(), self.gradient.planes(), self.m.planes(), self.v.planes()];
        // Each form is a loop of its own, so that the papers' form pays nothing for the other.
        if const { !matches!(M::ROUNDS, Rounds::Never) } && safeguards.on {
            let update = |tiles: &_| self.update::<S, true>(tiles, safeguards);
            return sweep::<S>(context, length, order, &planes, &update);
        }
        let update = |tiles: &_| self.update::<S, false>(tiles, Safeguards::OFF);
        sweep::<S>(context, length, order, &planes, &update)
    }

    unsafe fn update<S: Lanes, const SAFE: bool>(self, tiles: &[Tile; 4], safeguards: Safeguards) {
        let Self { rule, weights, gradient, m, v } = self;
        vectorized!(S, {
            let (open_w, open_g) = (weights.open::<S>(tiles[0]), gradient.open::<S>(tiles[1]));
            let (open_m, open_v) = (m.open::<S>(tiles[2]), v.open::<S>(tiles[3]));
            for i in batches::<S>(tiles[0].count) {
                let (old_v, g) = (v.load::<S>(open_v, i), gradient.load::<S>(open_g, i));
                let (mut old_m, old_w) = (m.load::<S>(open_m, i), weights.load::<S>(open_w, i));
                if SAFE && matches!(M::ROUNDS, Rounds::InBlocks) {
                    old_m = safeguards.damp::<S>(tiles[2], i, old_m, g);
                }
                let fresh = each_vector!(k => {
                    let old = Values { weight: old_w[k], m: old_m[k], v: old_v[k] };
                    let mut fresh = rule.apply::<S, SAFE>(old, g[k]);
                    if SAFE && matches!(M::ROUNDS, Rounds::AwayFromZero) {
                        fresh.weight = safeguards.hold::<S>(old.weight, fresh.weight, g[k]);
                    }
                    fresh
                });
                v.store::<S>(open_v, i, each_vector!(k => fresh[k].v));
                m.store::<S>(open_m, i, each_vector!(k => fresh[k].m));
                weights.store::<S>(open_w, i, each_vector!(k => fresh[k].weight));
            }
            weights.close::<S>(open_w);
            m.close::<S>(open_m);
            v.close::<S>(open_v);
        })
    }
}

/// Hands `update` every tile of four operands, on all threads.
unsafe fn sweep<S: Lanes>(
    context: &mut Context,
    length: usize,
    order: Order,
    planes: &[[Plane; 2]; 4],
    update: &(dyn Fn(&[Tile; 4]) + Sync),
) -> Result {
    let ragged =
        if length.is_multiple_of(S::BATCH) { length } else { length - length % LARGEST_BLOCK };
    let task = |range: Range<usize>, rooms: &mut [Room; 4], thread| {
        let rooms = rooms.as_mut_ptr();
        let tiles = |range: &Range<usize>, address: &dyn Fn(usize, usize) -> *mut u8| {
            from_fn(|operand| Tile {
                start: range.start,
                count: range.len(),
                planes: [address(operand, 0), address(operand, 1)],
                upcoming: planes[operand % 2][0].at(range.end),
                room: rooms.add(operand),
                thread,
            })
        };
        for range in pieces(range.start..range.end.min(ragged), TILE) {
            update(&tiles(&range, &|operand, plane| planes[operand][plane].at(range.start)));
        }
        if range.end > ragged {
            let range = ragged..length;
            let copy =
                |operand, plane: usize| (&raw mut (*rooms.add(operand)).padded[plane]).cast();
            let all = (0..4).flat_map(|operand| [(operand, 0), (operand, 1)]);
            for (operand, plane) in all.clone() {
                planes[operand][plane].copy_out(&range, copy(operand, plane));
            }
            update(&tiles(&range, &copy));
            for (operand, plane) in all.filter(|&(operand, _)| operand != GRADIENT) {
                planes[operand][plane].copy_in(&range, copy(operand, plane));
            }
        }
    };
    in_parallel::<S, _>(context, (length, task_length(context, length)), order, task)
}
