//! Takes one head through one chunk.
use super::Chunk;
use super::decay::Decay;
use super::product::{Left, join, lay_out_panels, multiply, row_stride, to_codes};
use super::shared::Shared;
use super::state::State;
use crate::attention::Arena;
use crate::gemm::{Arithmetic, Panels};
use crate::ops::ssd::Ssd;
use crate::simd::dot::Dot;
use crate::simd::dot::Float;
use crate::simd::quad::{LINE_BYTES, prefetch_far};
use crate::simd::{MAX_LANES, Simd};
use std::marker::PhantomData;

/// The product within a chunk is in floats at every precision.
type Floats<D> = Float<<<D as Dot>::Simd as Simd>::Plain>;

/// A thread's scratch memory.
pub struct Head<'a, D> {
    call: &'a Ssd,
    decay: Decay,
    /// The chunk's x.
    inputs: Panels,
    /// The right side of an integer product: first the state, then the weighted inputs.
    spare: Panels,
    /// A tile's rows of scores times decays.
    mixing: Left,
    /// The weight of each token at a later one.
    weights: *mut f32,
    /// A tile's rows of sums: over the chunk's tokens, and in the arithmetic of `D`.
    inner_sums: *mut f32,
    sums: *mut i32,
    /// For each channel, if quantized: sS, 1 / sX, sS sC and sX sB / sS.
    state_scales: *mut f32,
    to_input_codes: *mut f32,
    to_outputs: *mut f32,
    to_state_codes: *mut f32,
    arithmetic: PhantomData<D>,
}

impl<'a, S: Simd, D: Arithmetic<Simd = S>> Head<'a, D> {
    /// Outputs leave out what has halved so often. Float decays are zero by then. Codes keep far
    /// fewer bits than 24 of a token, and none from one chunk to the next once it has halved 9 times.
    const HALVINGS: f32 = if D::INTEGER { 24.0 } else { 81.0 };

    pub fn lay_out(call: &'a Ssd, arena: &mut Arena) -> Self {
        let &Ssd { chunk, head_dim, state_dim, .. } = call;
        let width = row_stride(head_dim);
        Self {
            call,
            decay: Decay::lay_out(chunk, arena),
            inputs: lay_out_panels::<Floats<D>>(head_dim, chunk, arena),
            spare: lay_out_panels::<D>(head_dim, chunk.max(state_dim), arena),
            mixing: Left::lay_out::<Floats<D>>(D::TILE_ROWS, chunk, arena),
            weights: arena.take(row_stride(chunk)),
            inner_sums: arena.take(D::TILE_ROWS * width),
            sums: arena.take(D::TILE_ROWS * width),
            state_scales: arena.take(width),
            to_input_codes: arena.take(width),
            to_outputs: arena.take(width),
            to_state_codes: arena.take(width),
            arithmetic: PhantomData,
        }
    }

    pub unsafe fn advance(
        &mut self,
        chunk: Chunk,
        head: usize,
        shared: &Shared<D>,
        state: &State<D>,
    ) {
        S::vectorize(
            #[inline(always)]
            || {
                let call = self.call;
                let place = chunk.start(call) * call.heads + head;
                let state_size = call.head_dim * call.state_dim;
                let stored = call.state.at((chunk.sequence * call.heads + head) * state_size);
                self.decay.fill::<S>(call.dt.at(place), call.heads, chunk.length, *call.a.at(head));
                if D::INTEGER {
                    self.read_scales(chunk.group, head);
                }
                if chunk.first == 0 {
                    state.load(stored, self.state_scales);
                }
                self.emit(place, chunk.length, shared, state.operand(self.spare));
                self.weigh_inputs(chunk.length);
                self.pass_state(chunk.length, shared, state);
                if chunk.first + chunk.length == call.tokens {
                    state.store(stored, self.state_scales);
                }
            },
        )
    }

    #[inline(always)]
    unsafe fn read_scales(&self, group: usize, head: usize) {
        let [b, c, _] = self.call.group_scales(group);
        let [inputs, states] = self.call.channel_scales(head);
        for channel in 0..self.call.head_dim.next_multiple_of(S::LANES) {
            let source = channel.min(self.call.head_dim - 1);
            let (input, state) = (*inputs.add(source), *states.add(source));
            *self.state_scales.add(channel) = state;
            *self.to_input_codes.add(channel) = 1.0 / input;
            *self.to_outputs.add(channel) = state * c;
            *self.to_state_codes.add(channel) = input * b / state;
        }
    }

    /// Writes y, a tile of tokens at a time. `place` counts heads up to this one's first token.
    #[inline(always)]
    unsafe fn emit(&self, place: usize, length: usize, shared: &Shared<D>, state: Panels) {
        let &Ssd { heads, head_dim, state_dim, x, y, skip, .. } = self.call;
        let width = row_stride(head_dim);
        let own_skip = *skip.at(place % heads);
        let offset = |token: usize| (place + token * heads) * head_dim;
        let mut oldest = 0;
        for first in (0..length).step_by(D::TILE_ROWS) {
            let rows = D::TILE_ROWS.min(length - first);
            while oldest + S::LANES <= first
                && self.decay.has_faded(Some(oldest + S::LANES - 1), first, Self::HALVINGS)
            {
                oldest += S::LANES;
            }
            let carries = !self.decay.has_faded(None, first, Self::HALVINGS);
            for token in first..first + rows {
                self.read_inputs(token, x.at(offset(token)));
            }
            self.mix((oldest, first), rows, shared, own_skip);
            let next = offset((first + rows).min(length - rows));
            let (next_inputs, next_outputs) = (x.at(next), y.at(next));
            multiply::<Floats<D>>(
                (self.mixing, 0, rows),
                (self.inputs, head_dim),
                oldest..first + rows,
                (self.inner_sums.cast(), width),
                #[inline(always)]
                |column| {
                    self.prefetch_panel(next_inputs.add(column), rows);
                    if !carries {
                        self.prefetch_panel(next_outputs.add(column), rows);
                    }
                },
            );
            if carries {
                multiply::<D>(
                    (shared.c, first, rows),
                    (state, head_dim),
                    0..state_dim,
                    (self.sums, width),
                    |column| self.prefetch_panel(next_outputs.add(column), rows),
                );
            }
            for row in 0..rows {
                let c = carries.then_some(shared.c);
                self.write_outputs(row, first + row, c, y.at(offset(first + row)));
            }
        }
    }

    /// A head's rows are too far apart for the processor to foresee. Asking for one panel's columns
    /// at a time keeps the requests from waiting on each other.
    #[inline(always)]
    unsafe fn prefetch_panel(&self, first: *const f32, rows: usize) {
        let stride = self.call.heads * self.call.head_dim;
        for row in 0..rows {
            for channel in (0..D::TILE_COLUMNS).step_by(LINE_BYTES / 4) {
                prefetch_far(first.wrapping_add(row * stride + channel).cast());
            }
        }
    }

    #[inline(always)]
    unsafe fn read_inputs(&self, token: usize, from: *const f32) {
        let (inputs, channels) = (self.inputs, self.call.head_dim);
        for channel in (0..channels).step_by(S::LANES) {
            let (from, left) = (from.add(channel), channels - channel);
            let values = if left < S::LANES { S::load_partial(from, left) } else { S::load(from) };
            S::store(inputs.at::<D>(channel, token).cast(), values);
        }
    }

    /// Fills `mixing` for the tokens from `first`, back to `oldest`. Left of the diagonal, a decay is the product of
    /// those before and after `first`, so that the rows share their exponentials.
    #[inline(always)]
    unsafe fn mix(
        &self,
        (oldest, first): (usize, usize),
        rows: usize,
        shared: &Shared<D>,
        skip: f32,
    ) {
        let (mixing, scores) = (self.mixing, shared.scores(first));
        let stride = row_stride(self.call.chunk);
        let mut onward = [0.0; MAX_LANES];
        for row in (0..rows).step_by(S::LANES) {
            S::store(onward.as_mut_ptr().add(row), self.decay.onward::<S>(first, first + row));
        }
        let diagonal = first / S::LANES * S::LANES;
        for column in (oldest..diagonal).step_by(S::LANES) {
            let (weights, to) = (self.decay.weights::<S>(first, column), mixing.at(0, column));
            for (row, &after) in onward.iter().enumerate().take(D::TILE_ROWS) {
                if row < rows {
                    let scores = S::load(scores.add(row * stride + column));
                    let mixed = S::mul(scores, S::mul(weights, S::splat(after)));
                    S::store(to.add(row * mixing.stride).cast(), mixed);
                }
            }
        }
        for column in (diagonal..first + rows).step_by(S::LANES) {
            let columns = S::add_i(S::lane_indices(), S::splat_i(column as i32));
            for row in 0..rows {
                let token = S::splat_i((first + row) as i32);
                let scores = S::load(scores.add(row * stride + column));
                let mixed = S::mul(scores, self.decay.weights::<S>(first + row, column));
                let seen = S::select(S::lt_i(token, columns), S::zero(), mixed);
                let own = S::select(S::eq_i(token, columns), S::splat(skip), S::zero());
                S::store(mixing.at(row, column).cast(), S::add(seen, own));
            }
        }
    }

    /// With `c`, the state's part is added.
    #[inline(always)]
    unsafe fn write_outputs(&self, row: usize, token: usize, c: Option<Left>, to: *mut f32) {
        let channels = self.call.head_dim;
        let start = row * row_stride(channels);
        let (sums, inner_sums) = (self.sums.add(start), self.inner_sums.add(start));
        let (decay, to_outputs) = (S::splat(*self.decay.carried.add(token)), self.to_outputs);
        for channel in (0..channels).step_by(S::LANES) {
            let mut outputs = S::load(inner_sums.add(channel));
            if let Some(c) = c {
                let mut carried = c.sums::<D>(token, sums.add(channel));
                if D::INTEGER {
                    carried = S::mul(carried, S::load(to_outputs.add(channel)));
                }
                outputs = S::mul_add(carried, decay, outputs);
            }
            match channels - channel {
                left if left < S::LANES => S::store_partial(to.add(channel), outputs, left),
                _ => S::store(to.add(channel), outputs),
            }
        }
    }

    /// Fills `spare` with x times its weight at the chunk's end. Codes past that end meet zeros.
    #[inline(always)]
    unsafe fn weigh_inputs(&self, length: usize) {
        let Self { inputs, spare, weights, .. } = *self;
        for token in (0..length).step_by(S::LANES) {
            S::store(weights.add(token), self.decay.weights::<S>(length - 1, token));
        }
        for channel in (0..self.call.head_dim).step_by(S::LANES) {
            let scale =
                if D::INTEGER { S::load(self.to_input_codes.add(channel)) } else { S::zero() };
            for word in 0..length.div_ceil(D::CODES) {
                let words = join::<D>(
                    #[inline(always)]
                    |i| {
                        let token = word * D::CODES + i;
                        let x = S::load(inputs.at::<D>(channel, token).cast());
                        let x = S::mul(x, S::splat(*weights.add(token)));
                        if D::INTEGER { to_codes::<S>(S::mul(x, scale)) } else { S::to_bits(x) }
                    },
                );
                S::store_i(spare.at::<D>(channel, word).cast(), words);
            }
        }
    }

    /// How many of the first tokens have decayed to zeros in `spare`, and so add nothing to the state.
    #[inline(always)]
    unsafe fn faded_tokens(&self, length: usize) -> usize {
        let last = (length - 1) / D::CODES;
        for word in 0..last {
            let mut bits = S::splat_i(0);
            for channel in (0..self.call.head_dim).step_by(S::LANES) {
                bits = S::or(bits, D::biased(S::load_i(self.spare.at::<D>(channel, word).cast())));
            }
            // The sign of a float does not count.
            let (bits, zero) = (S::shl(bits, u32::from(!D::INTEGER)), S::splat_i(0));
            if S::any(S::lt_i(bits, zero)) || S::any(S::lt_i(zero, bits)) {
                return word * D::CODES;
            }
        }
        last * D::CODES
    }

    #[inline(always)]
    unsafe fn pass_state(&self, length: usize, shared: &Shared<D>, state: &State<D>) {
        let &Ssd { head_dim, state_dim, .. } = self.call;
        let (sums, width, faded) = (self.sums, row_stride(head_dim), self.faded_tokens(length));
        let b = shared.b_transposed.after::<D>(faded);
        let gate = State::<D>::gate(self.decay.overall);
        for first in (0..state_dim).step_by(D::TILE_ROWS) {
            let rows = D::TILE_ROWS.min(state_dim - first);
            multiply::<D>(
                (b, first, rows),
                (self.spare, head_dim),
                faded..length,
                (sums, width),
                |_| (),
            );
            for channel in (0..head_dim).step_by(S::LANES) {
                for row in 0..rows {
                    let mut added = b.sums::<D>(first + row, sums.add(row * width + channel));
                    if D::INTEGER {
                        added = S::mul(added, S::load(self.to_state_codes.add(channel)));
                    }
                    state.pass(channel, first + row, gate, added);
                }
            }
        }
    }
}
