use crate::moves::runs::{self, Padding};
use crate::moves::{Ends, advance, coordinates, for_items};
use crate::stream::Lanes;
use crate::{Context, Ptr, Result};

arguments! {
    pub struct Gather {
        pub ends: Ends,
        pub outer: usize,
        pub rows: usize,
        pub cols: usize,
        pub count: usize,
        /// As u32, a negative index is past the last row.
        pub indices: Ptr<u32>,
    }
}

pub unsafe fn launch(call: &Gather, context: &mut Context) -> Result {
    at_plain_level!(context.level(), S => {
        call.ends.in_bytes::<S>(context, |context, x, y| run::<S>(call, context, x, y))
    })
}

unsafe fn run<S: Lanes>(call: &Gather, context: &mut Context, x: Ptr<u8>, y: Ptr<u8>) -> Result {
    let Gather { ends, outer, rows, cols, count, indices } = *call;
    let bytes = cols * ends.unit();
    for_items::<S, ()>(
        context,
        (outer * count, cols),
        #[inline(always)]
        |picks, _| {
            let mut place = coordinates(picks.start, [outer, count]);
            for pick in picks {
                let (row, to) = (*indices.at(place[1]) as usize, y.at(pick * bytes));
                if row < rows {
                    runs::copy::<S>(x.at((place[0] * rows + row) * bytes), to, bytes);
                } else {
                    Padding::ZEROS.fill::<S>(to, bytes);
                }
                advance(&mut place, [outer, count]);
            }
        },
    )
}
