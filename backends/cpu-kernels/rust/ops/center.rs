use crate::stream::columns::Columns;
use crate::stream::elementwise::Output;
use crate::stream::fold::Sum;
use crate::stream::groups::{Groups, Numbers, PerGroup};
use crate::stream::{Lanes, Order, TILE, TileOf, in_parallel, pieces, task_length};
use crate::{Context, Ptr, Result};
use std::ops::Range;

arguments! {
    pub struct Center {
        pub batch: usize,
        pub rows: usize,
        pub cols: usize,
        pub x: Ptr<f32>,
        pub y: Ptr<f32>,
    }
}

pub unsafe fn launch(call: &Center, context: &mut Context) -> Result {
    at_plain_level!(context.level(), S => run::<S>(call, context))
}

unsafe fn run<S: Lanes>(call: &Center, context: &mut Context) -> Result {
    let (groups, columns) = (call.groups(), Columns::new(call.groups()));
    let [means, partials] =
        context.workspace([4 * groups.count() as u64, columns.partial_bytes::<Sum>()])?;
    call.find_means::<S>(context, 0..call.batch, means.cast(), partials)?;
    let output = Output::of_length(groups.length());
    let tasks = (groups.length(), task_length(context, groups.length()));
    in_parallel::<S, TileOf<f32>>(context, tasks, Order::Backward, |range, room, _| {
        call.subtract::<S>(range, means.cast(), output, room)
    })
}

impl Center {
    pub fn groups(&self) -> Groups {
        Groups { batch: self.batch, rows: self.rows, cols: self.cols, run: 0 }
    }

    pub unsafe fn find_means<S: Lanes>(
        &self,
        context: &mut Context,
        matrices: Range<usize>,
        means: Ptr<f32>,
        partials: Ptr<u8>,
    ) -> Result {
        Columns::new(self.groups()).fold::<S, Sum>(
            context,
            (self.x, matrices),
            partials,
            #[inline(always)]
            |group, lanes, [sums, ..]| {
                let mean = S::div(S::from_bits(sums), S::splat(self.rows as f32));
                S::store_first(means.at(group), mean, lanes)
            },
        )
    }

    pub unsafe fn subtract<S: Lanes>(
        &self,
        range: Range<usize>,
        means: Ptr<f32>,
        output: Output,
        room: &mut TileOf<f32>,
    ) {
        for tile in pieces(range, TILE) {
            let means = self.groups().spread::<S>(PerGroup::all(means.at(0)), &tile, room);
            let (x, y) = (self.x.at(tile.start), self.y.at(tile.start));
            let whole = tile.len() - tile.len() % S::BATCH;
            vectorized!(S, {
                output.fill::<S>(
                    y,
                    whole,
                    #[inline(always)]
                    |i| {
                        let (values, means) = (S::load_batch(x.add(i)), means.at::<S>(i));
                        each_vector!(k => S::sub(values[k], means[k]))
                    },
                );
                for vector in pieces(whole..tile.len(), S::LANES) {
                    let (i, lanes) = (vector.start, vector.len());
                    let centred = S::sub(S::load_first(x.add(i), lanes), means.vector_at::<S>(i));
                    S::store_first(y.add(i), centred, lanes);
                }
            });
        }
        output.finish::<S>();
    }
}
