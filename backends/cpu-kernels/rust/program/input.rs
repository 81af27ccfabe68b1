//! Reads a tile of an input that may repeat along some axes.
use super::elements::{Elements, Staging};
use super::{Floats, Splat, TILE, Values};
use crate::stream::{Lanes, pieces};

arguments! {
    pub struct Input {
        pub elements: Elements,
        /// It is overwritten while an output still needs its old values.
        pub copied: bool,
        /// The program's shape, merged so that the input has every second axis.
        pub sizes: [usize; 4],
        /// 0 along an axis that it lacks.
        pub strides: [usize; 4],
        /// After this many elements of the program, its values repeat.
        pub period: usize,
    }
}

pub struct InputRoom {
    splat: Splat,
    /// A tile; or, if `periodic`, a period and a tile, which hold every tile of the input.
    floats: Floats<{ 3 * TILE }>,
    periodic: bool,
    /// Of an input that is one number.
    fixed: Option<Values>,
}

type Spares<'a> = (&'a mut Floats<TILE>, &'a mut Staging);

/// Writes whole vectors.
#[inline(always)]
pub unsafe fn fill<S: Lanes>(to: *mut f32, count: usize, number: f32) {
    let mut i = 0;
    while i < count {
        S::store(to.add(i), S::splat(number));
        S::store(to.add(i + S::LANES), S::splat(number));
        i += 2 * S::LANES;
    }
}

/// Reads and writes whole vectors. The loop is unrolled so as not to become a call of `memcpy`.
#[inline(always)]
unsafe fn copy<S: Lanes>(from: *const f32, to: *mut f32, count: usize) {
    let mut i = 0;
    while i < count {
        S::store(to.add(i), S::load(from.add(i)));
        S::store(to.add(i + S::LANES), S::load(from.add(i + S::LANES)));
        i += 2 * S::LANES;
    }
}

impl Input {
    /// Whether each tile brings a new tile of floats from memory.
    #[inline(always)]
    pub fn is_streamed(&self) -> bool {
        self.elements.is_f32() && self.is_whole()
    }

    #[inline(always)]
    fn is_whole(&self) -> bool {
        self.strides[3] == 1 && self.sizes[2] == 1
    }

    #[inline(always)]
    pub unsafe fn prepare<S: Lanes>(&self, elements: usize, room: &mut InputRoom, spares: Spares) {
        room.fixed = (self.elements.length == 1).then(
            #[inline(always)]
            || {
                let tile = room.floats.start();
                room.splat.set::<S>(self.elements.read_one::<S>(0, tile, spares.1))
            },
        );
        let span = self.period + TILE;
        room.periodic =
            !self.is_whole() && (2..=2 * TILE).contains(&self.period) && elements > 2 * span;
        if room.periodic {
            for piece in pieces(0..span, TILE) {
                let to = room.floats.start().add(piece.start);
                self.spread::<S>(self.place_of(piece.start), piece.len(), to, (spares.0, spares.1));
            }
        }
    }

    #[inline(always)]
    pub unsafe fn load<S: Lanes>(
        &self,
        first: usize,
        count: usize,
        room: &mut InputRoom,
        spares: Spares,
    ) -> Values {
        if let Some(values) = room.fixed {
            return values;
        }
        let tile = room.floats.start();
        if room.periodic {
            return Values::dense::<S>(tile.add(first % self.period));
        }
        let place = self.place_of(first);
        if place[3] + count > self.sizes[3] {
            self.spread::<S>(place, count, tile, spares);
            return Values::dense::<S>(tile);
        }
        let index = self.index_at(place);
        if self.strides[3] == 0 {
            return room.splat.set::<S>(self.elements.read_one::<S>(index, tile, spares.1));
        }
        let start = self.elements.read::<S>(index, count, tile, spares.1);
        if self.copied && start != tile {
            copy::<S>(start, tile, count);
            return Values::dense::<S>(tile);
        }
        Values::dense::<S>(start)
    }

    /// The coordinates of a flat index, which may be past the end by whole periods.
    #[inline(always)]
    fn place_of(&self, mut flat: usize) -> [usize; 4] {
        let mut place = [0; 4];
        for axis in (0..4).rev() {
            if flat < self.sizes[axis] {
                place[axis] = flat;
                break;
            }
            (flat, place[axis]) = (flat / self.sizes[axis], flat % self.sizes[axis]);
        }
        place
    }

    #[inline(always)]
    fn index_at(&self, place: [usize; 4]) -> usize {
        let [a, b, c, d] = each_vector!(axis => place[axis] * self.strides[axis]);
        a + b + c + d
    }

    /// Writes out `count` values from `place` on, by blocks of whole rows where it can.
    unsafe fn spread<S: Lanes>(
        &self,
        mut place: [usize; 4],
        mut count: usize,
        mut to: *mut f32,
        (spare, staging): Spares,
    ) {
        let (spare, [.., height, row]) = (spare.start(), self.sizes);
        vectorized!(S, {
            while count > 0 {
                let width = count.min(row - place[3]);
                let rows = match height - place[2] {
                    _ if width < row => 1,
                    left if left * row <= count => left,
                    _ => count / row,
                };
                let index = self.index_at(place);
                if self.strides[3] == 0 {
                    let numbers = self.elements.read::<S>(index, rows, spare, staging);
                    for i in 0..rows {
                        fill::<S>(to.add(i * width), width, *numbers.add(i));
                    }
                } else {
                    let numbers = self.elements.read::<S>(index, width, spare, staging);
                    for i in 0..rows {
                        copy::<S>(numbers, to.add(i * width), width);
                    }
                }
                (to, count) = (to.add(rows * width), count - rows * width);
                (place[2], place[3]) = (place[2] + rows, 0);
                for axis in [2, 1] {
                    if place[axis] == self.sizes[axis] {
                        (place[axis - 1], place[axis]) = (place[axis - 1] + 1, 0);
                    }
                }
                if place[0] == self.sizes[0] {
                    place[0] = 0;
                }
            }
        })
    }
}
