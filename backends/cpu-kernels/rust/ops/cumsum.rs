use crate::moves::{for_items, runs};
use crate::stream::{Lanes, TILE};
use crate::{Context, Ptr, Result};

arguments! {
    pub struct AlongAxis {
        pub outer: usize,
        pub length: usize,
        pub inner: usize,
        pub x: Ptr<f32>,
        pub y: Ptr<f32>,
    }
}

impl AlongAxis {
    /// Calls `work(x, y, width)` for strips of at most `width` columns of each matrix.
    pub unsafe fn for_strips<S: Lanes>(
        &self,
        context: &mut Context,
        width: usize,
        work: impl Fn(*const f32, *mut f32, usize) + Sync,
    ) -> Result {
        let Self { outer, length, inner, x, y } = *self;
        let strips = inner.div_ceil(width);
        let items = (outer * strips, length * width.min(inner));
        for_items::<S, ()>(
            context,
            items,
            #[inline(always)]
            |items, _| {
                let (mut matrix, mut left) = (items.start / strips, items.start % strips * width);
                for _ in items {
                    let start = matrix * length * inner + left;
                    work(x.at(start), y.at(start), width.min(inner - left));
                    (matrix, left) =
                        if left + width < inner { (matrix, left + width) } else { (matrix + 1, 0) };
                }
            },
        )
    }
}

pub unsafe fn launch(call: &AlongAxis, context: &mut Context) -> Result {
    at_plain_level!(context.level(), S => run::<S>(call, context))
}

unsafe fn run<S: Lanes>(call: &AlongAxis, context: &mut Context) -> Result {
    let AlongAxis { length, inner, .. } = *call;
    call.for_strips::<S>(
        context,
        TILE,
        #[inline(always)]
        |x, y, width| {
            if inner == 1 {
                let mut sum = 0.0;
                for i in 0..length {
                    sum += f64::from(*x.add(i));
                    *y.add(i) = sum as f32;
                }
                return;
            }
            y.copy_from_nonoverlapping(x, width);
            for row in 1..length {
                runs::add::<S>(
                    y.add((row - 1) * inner),
                    x.add(row * inner),
                    y.add(row * inner),
                    width,
                );
            }
        },
    )
}
