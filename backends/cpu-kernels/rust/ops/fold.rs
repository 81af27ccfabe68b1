use crate::moves::convolution::ConvGeometry;
use crate::moves::{advance, coordinates, for_items, runs};
use crate::stream::Lanes;
use crate::{Context, Ptr, Result};

arguments! {
    pub struct Fold {
        pub geometry: ConvGeometry,
        pub x: Ptr<f32>,
        pub y: Ptr<f32>,
    }
}

pub unsafe fn launch(call: &Fold, context: &mut Context) -> Result {
    at_plain_level!(context.level(), S => run::<S>(call, context))
}

/// Each row of pixels collects the rows of taps that lie on it.
unsafe fn run<S: Lanes>(&Fold { geometry, x, y }: &Fold, context: &mut Context) -> Result {
    let ConvGeometry { batch, channels, depth, height, width } = geometry;
    let (patch, row_length) = (geometry.patch(), width.size * channels);
    let grid = [batch, depth.size, height.size];
    let items = (grid.iter().product(), row_length.max(width.positions * patch));
    for_items::<S, ()>(
        context,
        items,
        #[inline(always)]
        |rows, _| {
            let mut place = coordinates(rows.start, grid);
            for row in rows {
                let y = y.skip(row * row_length);
                y.slice_mut(0, row_length).fill(0.0);
                for (deep, depth_tap) in depth.covering(place[1]) {
                    for (down, height_tap) in height.covering(place[2]) {
                        let line = (place[0] * depth.positions + deep) * height.positions + down;
                        let tap = (depth_tap * height.kernel_size + height_tap) * width.kernel_size;
                        let x = x.skip(line * width.positions * patch + tap * channels);
                        for position in 0..width.positions {
                            let (inside, pixel) = width.taps_inside(position);
                            let terms = x.at(position * patch + inside.start * channels);
                            let sums = y.at(pixel * channels);
                            runs::add::<S>(sums, terms, sums, inside.len() * channels);
                        }
                    }
                }
                advance(&mut place, grid);
            }
        },
    )
}
