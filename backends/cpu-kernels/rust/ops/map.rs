use crate::arguments::List;
use crate::program::elements::{Elements, Outgoing};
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
        /// Codes of 2 to 8 bits are multiplied by this source, if there is one, and then clamped.
        pub factor: List<usize, 1>,
        pub bounds: [f32; 2],
    }
}

pub unsafe fn launch(call: &Map, context: &mut Context) -> Result {
    at_plain_level!(context.level(), S => run::<S>(call, context))
}

unsafe fn run<S: Lanes>(call: &Map, context: &mut Context) -> Result {
    let Map { length, program, outputs, factor, bounds } = call;
    let converted = outputs.iter().filter(|output| !output.elements.is_f32()).count();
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
            machine.run::<S>(program, (tile.start, tile.len()), (&destinations, converted));
            for (destination, Output { source, elements }) in destinations.iter().zip(&**outputs) {
                let values = machine.values(*source);
                if values.start != *destination {
                    let source = Outgoing {
                        values,
                        factors: factor.first().map(|&factor| machine.values(factor)),
                        bounds: *bounds,
                        prefetch: machine.next_to_fetch(),
                    };
                    elements.write::<S>(tile.start, tile.len(), source, &mut machine.staging);
                }
            }
        }
    })
}
