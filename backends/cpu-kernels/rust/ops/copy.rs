use crate::moves::transpose::{Block, SIDE, transpose};
use crate::moves::{Ends, advance, coordinates, for_items, runs};
use crate::stream::{Lanes, SMALLEST_TASK};
use crate::{Context, Ptr, Result};

arguments! {
    /// `copy`, `paste` and `paste-at`. Along the last axis `y` is dense. If `x` is not, the axis
    /// before it is one along which `x` is.
    pub struct Strided {
        pub ends: Ends,
        pub shape: [usize; 5],
        pub x_offset: usize,
        pub x_strides: [usize; 5],
        pub y_offset: usize,
        pub y_strides: [usize; 5],
    }
}

pub unsafe fn launch(call: &Strided, context: &mut Context) -> Result {
    at_plain_level!(context.level(), S => {
        call.ends.in_bytes::<S>(context, |context, x, y| run::<S>(call, context, x, y))
    })
}

unsafe fn run<S: Lanes>(call: &Strided, context: &mut Context, x: Ptr<u8>, y: Ptr<u8>) -> Result {
    let Strided { shape: [a, b, c, rows, cols], x_strides, y_strides, .. } = *call;
    let unit = call.ends.unit();
    let [x_row, x_col, y_row] = [x_strides[3], x_strides[4], y_strides[3]].map(|step| step * unit);
    let transposes = x_col != unit && x_row == unit;
    let width = cols.min(if transposes { SIDE } else { SMALLEST_TASK });
    let height = rows.min(if transposes { SIDE } else { SMALLEST_TASK / width });
    let grid = [a, b, c, rows.div_ceil(height), cols.div_ceil(width)];
    let items = (grid.iter().product(), height * width);
    for_items::<S, Block>(
        context,
        items,
        #[inline(always)]
        |blocks, room| {
            let mut place = coordinates(blocks.start, grid);
            for _ in blocks {
                let corner = [place[0], place[1], place[2], place[3] * height, place[4] * width];
                let offset =
                    |strides: [usize; 5]| (0..5).map(|i| corner[i] * strides[i]).sum::<usize>();
                let x = x.at((call.x_offset + offset(x_strides)) * unit).cast_const();
                let y = y.at((call.y_offset + offset(y_strides)) * unit);
                let size @ [rows, cols] =
                    [height.min(rows - corner[3]), width.min(cols - corner[4])];
                match unit {
                    4 if transposes => transpose::<S, 4>((x, x_col), (y, y_row), size, room),
                    2 if transposes => transpose::<S, 8>((x, x_col), (y, y_row), size, room),
                    _ if transposes => transpose::<S, 16>((x, x_col), (y, y_row), size, room),
                    _ => {
                        let (count, bytes) =
                            if x_col == unit { (1, cols * unit) } else { (cols, unit) };
                        for row in 0..rows {
                            let (x, y) = (x.add(row * x_row), y.add(row * y_row));
                            for i in 0..count {
                                runs::copy::<S>(x.add(i * x_col), y.add(i * unit), bytes);
                            }
                        }
                    }
                }
                advance(&mut place, grid);
            }
        },
    )
}
