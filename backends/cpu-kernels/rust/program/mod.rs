//! The interpreter behind `map` and `reduce`. It takes a tile of consecutive elements through one
//! instruction after another, so choosing an instruction costs little beside running it, and the
//! values in between stay in the first-level cache.
use crate::arguments::List;
pub use crate::stream::TILE;
use crate::stream::codes::Key;
use crate::stream::{Batch, Lanes, MAX_BATCH};
use elements::Staging;
use input::{Input, InputRoom};
use operation::Operation;
use prefetch::{Prefetcher, Streams};
use std::ptr::null_mut;

pub mod elements;
pub mod folds;
mod input;
pub mod math;
mod operation;
pub mod prefetch;

/// The floats of a cache line.
const LINE: usize = 16;

// Core's `programLimits`.
const INPUTS: usize = 7;
const CONSTANTS: usize = 16;
const REGISTERS: usize = 8;
const INSTRUCTIONS: usize = 48;
pub const OUTPUTS: usize = 4;

/// A source is a place in one list of the registers, the constants and the inputs.
const FIRST_CONSTANT: usize = REGISTERS;
const FIRST_INPUT: usize = FIRST_CONSTANT + CONSTANTS;

arguments! {
    pub struct Instruction {
        pub operation: Operation,
        pub register: usize,
        /// An operation with fewer sources repeats one.
        pub sources: [usize; 3],
        /// The output in whose memory the result may be made, or `OUTPUTS`.
        pub output: usize,
    }

    pub struct Program {
        pub inputs: List<Input, INPUTS>,
        pub constants: List<f32, CONSTANTS>,
        pub keys: [[u32; 2]; 2],
        pub instructions: List<Instruction, INSTRUCTIONS>,
    }
}

/// For each output, where a tile's whole batches may be written; or null.
pub type Destinations = [*mut f32; OUTPUTS + 1];
pub const NO_DESTINATIONS: Destinations = [null_mut(); OUTPUTS + 1];

/// Floats, and room for loads and stores that run past their end.
#[repr(C, align(64))]
pub struct Floats<const N: usize>([f32; N], [f32; 2 * MAX_BATCH]);

impl<const N: usize> Floats<N> {
    #[inline(always)]
    fn start(&mut self) -> *mut f32 {
        std::ptr::from_mut(self).cast()
    }
}

/// One batch, all of one number.
#[repr(C, align(64))]
struct Splat([f32; MAX_BATCH]);

impl Splat {
    #[inline(always)]
    unsafe fn set<S: Lanes>(&mut self, number: f32) -> Values {
        S::store_batch(self.0.as_mut_ptr(), [S::splat(number); 4]);
        Values { start: self.0.as_ptr(), step: 0 }
    }
}

/// The values of a tile. They can be read in whole batches.
#[derive(Clone, Copy)]
pub struct Values {
    pub start: *const f32,
    /// From one batch to the next: 0 if all the values are equal, and only one batch exists.
    step: usize,
}

impl Values {
    #[inline(always)]
    fn dense<S: Lanes>(start: *const f32) -> Self {
        Self { start, step: S::BATCH }
    }

    /// Whether all the values are equal, and not NaN.
    #[inline(always)]
    unsafe fn is_one_number(self) -> bool {
        self.step == 0 && !(*self.start).is_nan()
    }

    /// The vector from an index on.
    #[inline(always)]
    unsafe fn at<S: Lanes>(self, index: usize) -> S::F {
        S::load(self.start.add(if self.step == 0 { 0 } else { index }))
    }

    #[inline(always)]
    unsafe fn next<S: Lanes>(&mut self) -> Batch<S> {
        let batch = S::load_batch(self.start);
        self.start = self.start.add(self.step);
        batch
    }
}

/// A thread's scratch memory.
pub struct Machine {
    sources: [Values; FIRST_INPUT + INPUTS],
    /// For registers and constants.
    splats: [Splat; FIRST_INPUT],
    registers: [Floats<TILE>; REGISTERS],
    inputs: [InputRoom; INPUTS],
    /// For values on their way to another tile.
    spare: Floats<TILE>,
    pub staging: Staging,
    streams: Streams,
}

impl Machine {
    /// Starts a task that runs about `elements` elements.
    pub unsafe fn prepare<S: Lanes>(&mut self, program: &Program, elements: usize) {
        vectorized!(S, {
            for (slot, &constant) in (FIRST_CONSTANT..).zip(program.constants.iter()) {
                self.sources[slot] = self.splats[slot].set::<S>(constant);
            }
            for (input, room) in program.inputs.iter().zip(&mut self.inputs) {
                input.prepare::<S>(elements, room, (&mut self.spare, &mut self.staging));
            }
        })
    }

    /// Runs the program on `count` elements, a tile at most, from the flat index `first`. It leaves
    /// a part of the next tile to fetch for each of the caller's `later_loops`.
    pub unsafe fn run<S: Lanes>(
        &mut self,
        program: &Program,
        (first, count): (usize, usize),
        (destinations, later_loops): (&Destinations, usize),
    ) {
        vectorized!(S, {
            self.streams = Streams::new();
            for (i, (input, room)) in program.inputs.iter().zip(&mut self.inputs).enumerate() {
                self.sources[FIRST_INPUT + i] =
                    input.load::<S>(first, count, room, (&mut self.spare, &mut self.staging));
                if input.is_streamed() {
                    self.streams.follow(input.elements.at(first + count).cast());
                }
            }
            for tile in destinations.iter().filter(|tile| !tile.is_null()) {
                self.streams.follow(tile.wrapping_add(count));
            }
            self.streams.share_among(program.instructions.len() + later_loops);
            for instruction in program.instructions.iter() {
                self.execute::<S>(instruction, &program.keys, (first, count), destinations);
            }
        })
    }

    #[inline(always)]
    pub fn next_to_fetch(&mut self) -> Prefetcher {
        self.streams.next_part()
    }

    #[inline(always)]
    unsafe fn execute<S: Lanes>(
        &mut self,
        &Instruction { operation, register, sources: [a, b, c], output }: &Instruction,
        keys: &[[u32; 2]; 2],
        (first, count): (usize, usize),
        destinations: &Destinations,
    ) {
        let tile = match destinations[output] {
            destination if destination.is_null() => self.registers[register].start(),
            destination => destination,
        };
        let mut result = Values::dense::<S>(tile);
        if let Some(index) = operation.key_index() {
            let key = Key(keys[index][0], keys[index][1]);
            operation::draw::<S>(key, first, (tile, count), self.next_to_fetch());
        } else {
            let sources = [self.sources[a], self.sources[b], self.sources[c]];
            let mut count = count;
            if sources[0].step | sources[1].step | sources[2].step == 0 {
                result = Values { start: self.splats[register].0.as_mut_ptr(), step: 0 };
                count = 1;
            }
            operation.apply::<S>(sources, (result.start.cast_mut(), count), self.next_to_fetch());
        }
        self.sources[register] = result;
    }

    #[inline(always)]
    pub fn values(&self, source: usize) -> Values {
        self.sources[source]
    }
}
