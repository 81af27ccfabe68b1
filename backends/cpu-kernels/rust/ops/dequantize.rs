use super::quantize::{Encoded, Kind};
use crate::stream::codes::{Decoder, Dynamic8, Gathered, Integers, Shuffled, TableName};
use crate::stream::elementwise::{Output, Plane};
use crate::stream::groups::{Numbers, PerElement, PerGroup};
use crate::stream::packing::{unpack, width_of};
use crate::stream::{Lanes, Order, TILE, TileOf, in_parallel, pieces, task_length};
use crate::{Context, Ptr, Result};

arguments! {
    pub struct Dequantize {
        pub encoded: Encoded,
        pub y: Ptr<f32>,
    }
}

struct Room {
    packed: TileOf<u8>,
    codes: [TileOf<u8>; 2],
    scales: TileOf<f32>,
    offsets: TileOf<f32>,
    y: TileOf<f32>,
}

/// The whole batches of a tile, with a byte for each code.
#[derive(Clone, Copy)]
struct Tile {
    count: usize,
    codes: *const u8,
    scales: PerElement,
    offsets: PerElement,
    y: *mut f32,
    output: Output,
}

impl Tile {
    unsafe fn decode<S: Lanes>(self, decoder: impl Decoder) {
        vectorized!(S, {
            self.output.fill::<S>(
                self.y,
                self.count,
                #[inline(always)]
                |i| {
                    let values = decoder.decode::<S>(self.codes.add(i));
                    let (scales, offsets) = (self.scales.at::<S>(i), self.offsets.at::<S>(i));
                    each_vector!(k => S::mul_add(values[k], scales[k], offsets[k]))
                },
            )
        })
    }
}

pub unsafe fn launch(call: &Dequantize, context: &mut Context) -> Result {
    at_plain_level!(context.level(), S => run::<S>(call, context))
}

unsafe fn run<S: Lanes>(call: &Dequantize, context: &mut Context) -> Result {
    let Encoded { groups, kind, bits, table, codes, scales, offsets } = call.encoded;
    let (signed, output) =
        (table.name == TableName::DynamicSigned, Output::of_length(groups.length()));
    let dynamic8 = bits == 8 && table.name != TableName::LinearNonzero;
    let table = (kind == Kind::Table).then(|| table.open(bits));
    let (length, width) = (groups.length(), width_of(bits));
    let (codes, y) = (Plane::packed(codes, width), Plane::of(call.y));
    let tasks = (length, task_length(context, length));
    in_parallel::<S, Room>(context, tasks, Order::Forward, |range, room, _| {
        for range in pieces(range, TILE) {
            let (count, ragged) = (range.len(), range.len() < TILE);
            let (mut from, mut to) = (codes.at(range.start), call.y.at(range.start));
            if ragged {
                (from, to) = (room.packed.start(), room.y.start());
                codes.copy_out(&range, from);
            }
            let spread = |numbers: Ptr<f32>, room| {
                groups.spread::<S>(PerGroup::all(numbers.at(0)), &range, room)
            };
            let tile = Tile {
                count,
                codes: unpack::<S>(from, count, width, table.is_none(), &mut room.codes),
                scales: spread(scales, &mut room.scales),
                offsets: match kind {
                    Kind::Affine => spread(offsets, &mut room.offsets),
                    _ => PerElement::ZERO,
                },
                y: to,
                output,
            };
            match table {
                None => tile.decode::<S>(Integers),
                Some(table) if width <= 4 => tile.decode::<S>(Shuffled::<8>(table)),
                Some(table) if dynamic8 && signed => tile.decode::<S>(Dynamic8::<true>(table)),
                Some(table) if dynamic8 => tile.decode::<S>(Dynamic8::<false>(table)),
                Some(table) => tile.decode::<S>(Gathered(table)),
            }
            if ragged {
                output.finish::<S>();
                y.copy_in(&range, to.cast());
            }
        }
        output.finish::<S>();
    })
}
