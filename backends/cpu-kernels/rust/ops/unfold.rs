use crate::moves::convolution::{Axis, ConvGeometry};
use crate::moves::runs::{self, Padding};
use crate::moves::{Ends, advance, coordinates, for_items};
use crate::stream::Lanes;
use crate::{Context, Ptr, Result};
use std::ops::Range;

/// Patches are written a row of taps at a time, in groups that fit the first-level cache.
const GROUP_BYTES: usize = 16 << 10;

arguments! {
    pub struct Unfold {
        pub ends: Ends,
        pub geometry: ConvGeometry,
        pub fill: Ptr<u8>,
    }
}

pub unsafe fn launch(call: &Unfold, context: &mut Context) -> Result {
    at_plain_level!(context.level(), S => {
        call.ends.in_bytes::<S>(context, |context, x, y| run::<S>(call, context, x, y))
    })
}

/// Copies from one row of pixels into one row of taps in each patch.
struct RowCopier {
    width: Axis,
    interior: Range<usize>,
    pixel_bytes: usize,
    patch_bytes: usize,
    padding: Padding,
}

impl RowCopier {
    /// `row` is none in the padding, and `taps` is the row of taps at position 0.
    #[inline(always)]
    unsafe fn copy<S: Lanes>(&self, row: Option<*mut u8>, taps: *mut u8, positions: Range<usize>) {
        let Self { width, pixel_bytes, patch_bytes, .. } = *self;
        let run = width.kernel_size * pixel_bytes;
        let Some(row) = row else {
            for position in positions {
                self.padding.fill::<S>(taps.add(position * patch_bytes), run);
            }
            return;
        };
        let start = self.interior.start.clamp(positions.start, positions.end);
        let end = self.interior.end.clamp(start, positions.end);
        for position in start..end {
            let from = row.add((position * width.stride - width.padding) * pixel_bytes);
            runs::copy::<S>(from, taps.add(position * patch_bytes), run);
        }
        for position in (positions.start..start).chain(end..positions.end) {
            let ((inside, pixel), to) =
                (width.taps_inside(position), taps.add(position * patch_bytes));
            self.padding.fill::<S>(to, run);
            let (from, to) = (row.add(pixel * pixel_bytes), to.add(inside.start * pixel_bytes));
            runs::copy::<S>(from, to, inside.len() * pixel_bytes);
        }
    }
}

unsafe fn run<S: Lanes>(call: &Unfold, context: &mut Context, x: Ptr<u8>, y: Ptr<u8>) -> Result {
    let Unfold { ends, geometry, fill } = *call;
    let ConvGeometry { batch, channels, depth, height, width } = geometry;
    let (pixel_bytes, patch_bytes) = (channels * ends.unit(), geometry.patch() * ends.unit());
    // Packing keeps the low bits of a byte, so a narrower element needs no mask.
    let padding =
        if fill.is_null() { Padding::ZEROS } else { Padding::of(fill.at(0), ends.unit()) };
    let copier = RowCopier { width, interior: width.interior(), pixel_bytes, patch_bytes, padding };
    let group = (GROUP_BYTES / patch_bytes).clamp(1, width.positions);
    let grid = [batch, depth.positions, height.positions, width.positions.div_ceil(group)];
    let items = (grid.iter().product(), group * geometry.patch());
    for_items::<S, ()>(
        context,
        items,
        #[inline(always)]
        |groups, _| {
            let mut place = coordinates(groups.start, grid);
            for _ in groups {
                let [image, deep, down, across] = place;
                let positions = across * group..width.positions.min((across + 1) * group);
                let line = (image * depth.positions + deep) * height.positions + down;
                let mut taps = y.at(line * width.positions * patch_bytes);
                for depth_tap in 0..depth.kernel_size {
                    for height_tap in 0..height.kernel_size {
                        let pixels =
                            depth.pixel(deep, depth_tap).zip(height.pixel(down, height_tap));
                        let row = pixels.map(|(plane, row)| {
                            let row = (image * depth.size + plane) * height.size + row;
                            x.at(row * width.size * pixel_bytes)
                        });
                        copier.copy::<S>(row, taps, positions.clone());
                        taps = taps.add(width.kernel_size * pixel_bytes);
                    }
                }
                advance(&mut place, grid);
            }
        },
    )
}
