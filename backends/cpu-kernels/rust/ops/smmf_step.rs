//! Bands of rows are stepped in parallel. Each has column sums of its own, which are then added in
//! order, so that the number of threads changes nothing.
use crate::stream::optimizer::rules::bounded;
use crate::stream::packing::{pack, unpack};
use crate::stream::{Lanes, Order, PREFETCH_DISTANCE, SMALLEST_TASK, TILE, TileOf};
use crate::stream::{for_vectors, in_parallel, pieces};
use crate::{Context, Ptr, Result};
use std::ops::Range;

const MOST_BANDS: usize = 32;

arguments! {
    pub struct Factors {
        pub rows: Ptr<f32>,
        pub cols: Ptr<f32>,
        pub beta: f32,
        pub gain: f32,
    }

    pub struct SmmfStep {
        pub rows: usize,
        pub cols: usize,
        pub first_moment: bool,
        pub param: Ptr<f32>,
        pub grad: Ptr<f32>,
        pub signs: Ptr<u8>,
        pub m: Factors,
        pub v: Factors,
        pub coupled_decay: f32,
        pub decay: f32,
        pub step_size: f32,
        pub eps: f32,
        pub safeguards: bool,
        pub slope: f32,
    }
}

struct Scratch {
    packed: TileOf<u8>,
    unpacked: [TileOf<u8>; 2],
    fresh: TileOf<u8>,
}

/// Part of a row, within a tile.
#[derive(Clone, Copy)]
struct Run {
    row: usize,
    col: usize,
    length: usize,
    /// A byte for each element.
    old_signs: *const u8,
    new_signs: *mut u8,
    /// The band's, of `|m|` and then of `v`.
    column_sums: *mut f32,
}

pub unsafe fn launch(call: &SmmfStep, context: &mut Context) -> Result {
    at_plain_level!(context.level(), S => run::<S>(call, context))
}

unsafe fn run<S: Lanes>(call: &SmmfStep, context: &mut Context) -> Result {
    let SmmfStep { rows, cols, .. } = *call;
    // Eight rows fill whole bytes of signs.
    let band_rows = SMALLEST_TASK.div_ceil(cols).max(rows.div_ceil(MOST_BANDS)).next_multiple_of(8);
    let bands = rows.div_ceil(band_rows);
    let [sums] = context.workspace([8 * cols as u64 * bands as u64])?.map(Ptr::cast::<f32>);
    in_parallel::<S, Scratch>(context, (rows, band_rows), Order::Forward, |band, scratch, _| {
        let column_sums = sums.at(band.start / band_rows * 2 * cols);
        column_sums.write_bytes(0, 2 * cols);
        step_band::<S>(call, band, column_sums, scratch)
    })?;
    let (totals, others) = sums.slice_mut(0, 2 * cols * bands).split_at_mut(2 * cols);
    for band in others.chunks(2 * cols) {
        totals.iter_mut().zip(band).for_each(|(total, sum)| *total += sum);
    }
    if call.first_moment {
        normalize(&totals[..cols], call.m.cols.slice_mut(0, cols));
    }
    normalize(&totals[cols..], call.v.cols.slice_mut(0, cols));
    Ok(())
}

fn normalize(sums: &[f32], shares: &mut [f32]) {
    let total: f64 = sums.iter().copied().map(f64::from).sum();
    let factor = if total < f64::from(f32::MIN_POSITIVE) { 0.0 } else { 1.0 / total };
    shares.iter_mut().zip(sums).for_each(|(share, &sum)| *share = (f64::from(sum) * factor) as f32);
}

unsafe fn step_band<S: Lanes>(
    call: &SmmfStep,
    band: Range<usize>,
    column_sums: *mut f32,
    scratch: &mut Scratch,
) {
    let (mut row, mut col, mut row_sums) = (band.start, 0, [0.0; 2]);
    for tile in pieces(band.start * call.cols..band.end * call.cols, TILE) {
        let (stored, count) = (call.signs.at(tile.start / 8), tile.len());
        let (mut signs, mut done) = (scratch.packed.start().cast_const(), 0);
        if call.first_moment {
            stored.copy_to_nonoverlapping(scratch.packed.start(), count.div_ceil(8));
            signs = unpack::<S>(signs, count, 1, false, &mut scratch.unpacked);
        }
        while done < count {
            let length = (call.cols - col).min(count - done);
            let (old_signs, new_signs) = (signs.add(done), scratch.fresh.start().add(done));
            let run = Run { row, col, length, old_signs, new_signs, column_sums };
            let sums = match (call.first_moment, call.safeguards) {
                (true, true) => step_run::<S, true, true>(*call, run),
                (true, false) => step_run::<S, true, false>(*call, run),
                // A step by the gradient itself is bounded, and ends with it.
                (false, _) => step_run::<S, false, false>(*call, run),
            };
            row_sums = [row_sums[0] + sums[0], row_sums[1] + sums[1]];
            (col, done) = (col + length, done + length);
            if col == call.cols {
                if call.first_moment {
                    *call.m.rows.at(row) = row_sums[0];
                }
                *call.v.rows.at(row) = row_sums[1];
                (row, col, row_sums) = (row + 1, 0, [0.0; 2]);
            }
        }
        if call.first_moment {
            pack::<S>(&mut scratch.fresh, count, 1, stored);
        }
    }
}

/// Gives the sums of `|m|` and of `v`.
unsafe fn step_run<S: Lanes, const FIRST_MOMENT: bool, const SAFE: bool>(
    call: SmmfStep,
    run: Run,
) -> [f32; 2] {
    let Run { row, col, .. } = run;
    let (param, grad) = (call.param.at(row * call.cols + col), call.grad.at(row * call.cols + col));
    let (m_sums, v_sums) = (run.column_sums.add(col), run.column_sums.add(call.cols + col));
    let m_row = if FIRST_MOMENT { call.m.beta * *call.m.rows.at(row) } else { 0.0 };
    let v_row = call.v.beta * *call.v.rows.at(row);
    vectorized!(S, {
        let (mut m_total, mut v_total) = (S::zero(), S::zero());
        for_vectors::<S>(
            run.length,
            #[inline(always)]
            |i, lanes| {
                S::prefetch(param.wrapping_add(i + PREFETCH_DISTANCE).cast());
                S::prefetch(grad.wrapping_add(i + PREFETCH_DISTANCE).cast());
                let w = S::load_first(param.add(i), lanes);
                let g =
                    S::mul_add(w, S::splat(call.coupled_decay), S::load_first(grad.add(i), lanes));
                let mut m = g;
                if FIRST_MOMENT {
                    let flip = S::shl(S::load_u8(run.old_signs.add(i)), 31);
                    let signed_row = S::from_bits(S::xor(S::to_bits(S::splat(-m_row)), flip));
                    let by_col = S::load_first(call.m.cols.at(col + i), lanes);
                    m = S::mul_add(signed_row, by_col, S::mul(g, S::splat(call.m.gain)));
                    let positive = S::select_i(S::lt(S::zero(), m), S::splat_i(1), S::splat_i(0));
                    S::store_u8(run.new_signs.add(i), positive);
                    m_total = S::add(m_total, S::abs(m));
                    add_to::<S>(m_sums.add(i), S::abs(m), lanes);
                }
                let old_v = S::mul(S::splat(v_row), S::load_first(call.v.cols.at(col + i), lanes));
                let v = S::mul_add(S::mul(g, S::splat(call.v.gain)), g, old_v);
                v_total = S::add(v_total, v);
                add_to::<S>(v_sums.add(i), v, lanes);
                let divisor = S::add(S::sqrt(v), S::splat(call.eps));
                let pull = if SAFE { S::select(S::eq(g, S::zero()), S::zero(), m) } else { m };
                let direction = bounded::<S, SAFE>(pull, divisor, call.slope);
                let decayed = S::mul(w, S::splat(call.decay));
                S::store_first(
                    param.add(i),
                    S::neg_mul_add(direction, S::splat(call.step_size), decayed),
                    lanes,
                );
            },
        );
        [S::reduce_sum(m_total), S::reduce_sum(v_total)]
    })
}

#[inline(always)]
unsafe fn add_to<S: Lanes>(sums: *mut f32, values: S::F, lanes: usize) {
    S::store_first(sums, S::add(S::load_first(sums, lanes), values), lanes)
}
