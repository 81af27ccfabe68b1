use crate::arguments::List;
use crate::program::elements::Elements;
use crate::program::{Machine, NO_DESTINATIONS, OUTPUTS, Program, TILE};
use crate::stream::{Lanes, Order, in_parallel, pieces, task_length};
use crate::{Context, Result};

arguments! {
    pub struct Output {
        pub source: usize,
        pub elements: Elements,
    }

    pub struct Map {
        pub length: usize,
        pub program: Program,
        pub outputs: List<Output, OUTPUTS>,
    }
}

pub unsafe fn launch(call: &Map, context: &mut Context) -> Result {
    at_plain_level!(context.level(), S => run::<S>(call, context))
}

unsafe fn run<S: Lanes>(call: &Map, context: &mut Context) -> Result {
    let Map { length, program, outputs } = call;
    let tasks = (*length, task_length(context, *length));
    in_parallel::<S, Machine>(context, tasks, Order::Forward, |range, machine, _| {
        machine.prepare::<S>(program, range.len());
        for tile in pieces(range, TILE) {
            let mut destinations = NO_DESTINATIONS;
            for (destination, Output { elements, .. }) in destinations.iter_mut().zip(&**outputs) {
                if elements.is_f32() && tile.len().is_multiple_of(S::BATCH) {
                    *destination = elements.at(tile.start).cast();
                }
            }
            machine.run::<S>(program, (tile.start, tile.len()), &destinations);
            for (destination, Output { source, elements }) in destinations.iter().zip(&**outputs) {
                let values = machine.values(*source);
                if values.start != *destination {
                    elements.write::<S>(tile.start, tile.len(), values, &mut machine.staging);
                }
            }
        }
    })
}
