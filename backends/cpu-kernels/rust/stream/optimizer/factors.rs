//! A second moment that is given as the product of a number for each row and one for each column.
use super::{Codec, Tile};
use crate::Ptr;
use crate::stream::elementwise::Plane;
use crate::stream::groups::{Groups, Numbers, PerElement, PerGroup};
use crate::stream::{Batch, Lanes};

arguments! {
    pub struct Factors {
        pub batch: usize,
        pub rows: usize,
        pub cols: usize,
        pub by_row: Ptr<f32>,
        pub by_col: Ptr<f32>,
    }
}

impl Codec for Factors {
    type Open = [PerElement; 2];

    fn planes(self) -> [Plane; 2] {
        [Plane::none(); 2]
    }

    unsafe fn open<S: Lanes>(self, tile: Tile) -> Self::Open {
        let Self { batch, rows, cols, by_row, by_col } = self;
        [(0, cols, by_row), (1, 0, by_col)].map(|(side, run, numbers)| {
            let (groups, room) =
                (Groups { batch, rows, cols, run }, &mut (*tile.room).spread[side]);
            groups.spread::<S>(PerGroup::all(numbers.at(0)), &tile.range(), room)
        })
    }

    #[inline(always)]
    unsafe fn load<S: Lanes>(self, [rows, cols]: Self::Open, index: usize) -> Batch<S> {
        let (rows, cols) = (rows.at::<S>(index), cols.at::<S>(index));
        each_vector!(k => S::mul(rows[k], cols[k]))
    }

    #[inline(always)]
    unsafe fn store<S: Lanes>(self, _: Self::Open, _: usize, _: Batch<S>) {}
}
