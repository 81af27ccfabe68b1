//! Few rows: b is read once, where it lies. Its codes have `BITS` bits.
//!
//! An iteration takes a run for each lane. Shuffles bring each run's words into its lane, so a
//! whole iteration is summed as integers, and then scaled by one vector. a is packed to match.
use super::pass::{Pass, RUN, run_of, sum_of};
use crate::gemm::arithmetic::Arithmetic;
use crate::gemm::call::Gemm;
use crate::gemm::finish::load_some;
use crate::gemm::window::Span;
use crate::simd::steps::anchored;
use crate::simd::{MAX_LANES, Simd, quad};
use crate::{Context, Ptr, Result};
use std::marker::PhantomData;

/// So many rows of b stay in the cache while all rows of a pass over them.
const CACHED_COLUMNS: usize = 16;
/// An iteration is a long chain of steps, so one row of a meets this many rows of b side by side.
const MOST_LINES: usize = 2;
const PREFETCH_ITERATIONS: usize = 8;

pub unsafe fn multiply<D: Arithmetic, const BITS: usize>(
    pass: &Pass,
    context: &mut Context,
) -> Result {
    let &Gemm { m, n, k, b, .. } = pass.call;
    let stride = (k / RUN).div_ceil(D::LANES) * Direct::<D, BITS>::ITERATION_WORDS;
    let [a] = context.workspace([4 * m as u64 * stride as u64])?.map(Ptr::cast);
    let in_place = b.block.is_power_of_two() && k.is_multiple_of(b.block);
    let group = if in_place { b.block } else { RUN };
    let direct = Direct::<D, BITS> { pass, a, stride, group, dot: PhantomData };
    context.parallel::<D::Simd>(
        1,
        pass.staging_bytes(),
        #[inline(always)]
        |_, worker| {
            for row in 0..m {
                direct.pack_row(row, worker.scratch.at(0));
            }
        },
    )?;
    let share = n.div_ceil(pass.tasks::<D>(context.threads())).next_multiple_of(CACHED_COLUMNS);
    let most_rows = if D::Simd::REGISTERS > 16 { 4 } else { 2 };
    let chunk = if m > most_rows { CACHED_COLUMNS } else { share };
    let room_bytes = 2 * 4 * (MOST_LINES * (k / RUN)) as u64;
    context.parallel::<D::Simd>(n.div_ceil(share), room_bytes, |task, worker| {
        for columns in Span::first(n).piece(task, share).pieces(chunk) {
            for rows in Span::first(m).pieces(most_rows) {
                let dots = match rows.length {
                    4 if const { D::Simd::REGISTERS > 16 } => Direct::<D, BITS>::dots::<4, 1>,
                    3 if const { D::Simd::REGISTERS > 16 } => Direct::<D, BITS>::dots::<3, 1>,
                    2 => Direct::<D, BITS>::dots::<2, 1>,
                    _ if const { D::Simd::REGISTERS > 16 } => {
                        Direct::<D, BITS>::dots::<1, MOST_LINES>
                    }
                    _ => Direct::<D, BITS>::dots::<1, 1>,
                };
                dots(&direct, rows.start, columns, worker.scratch.cast());
            }
        }
    })
}

#[derive(Clone, Copy)]
struct Direct<'a, D, const BITS: usize> {
    pass: &'a Pass<'a>,
    /// For each row and iteration: the vectors of its words, and then three of terms. Those are what undoes
    /// the bias of b's codes, the scales, and the sums of the values, which meet b's offsets.
    a: Ptr<i32>,
    stride: usize,
    /// The codes of b that share an entry of a [`Line`]'s lists: a power of two.
    group: usize,
    dot: PhantomData<D>,
}

/// A row of b.
#[derive(Clone, Copy)]
struct Line {
    codes: *const u8,
    scales: *const f32,
    /// Null if there are none.
    offsets: *const f32,
    entries: usize,
    /// From a run to its entry.
    shift: u32,
}

impl<D: Arithmetic<Simd = S>, S: Simd, const BITS: usize> Direct<'_, D, BITS> {
    /// The words of a run as it is stored, and so the vectors of b in an iteration.
    const LOADS: usize = RUN * BITS / 32;
    const ITERATION_BYTES: usize = 4 * Self::LOADS * S::LANES;
    /// The words for a product that one stored word gives.
    const FIELDS: usize = 32 / BITS / D::CODES;
    const VECTORS: usize = Self::LOADS * Self::FIELDS;
    const ITERATION_WORDS: usize = (Self::VECTORS + 3) * S::LANES;
    const BIAS: i32 = if Self::FIELDS > 1 { 1 << (BITS - 1) } else { D::BIAS };
    /// Whether the high four bits of a byte stay where they are, and their sums are shifted instead.
    const KEEPS_HIGH: bool = BITS == 4 && D::CODES == 4 && D::UNSIGNED_B && D::B_BITS == 8;

    #[inline(always)]
    unsafe fn pack_row(&self, row: usize, staging: *mut u8) {
        let (window, start) = (self.pass.a_codes::<D>(row, staging), self.a.at(row * self.stride));
        start.add(self.stride - Self::ITERATION_WORDS).write_bytes(0, Self::ITERATION_WORDS);
        for (run, scale) in self.pass.a_scales(row).enumerate() {
            let lane = start.add(run / S::LANES * Self::ITERATION_WORDS + run % S::LANES);
            let codes = run_of(&window, run);
            for vector in 0..Self::VECTORS {
                let (load, field) = (vector / Self::FIELDS, vector % Self::FIELDS);
                for slot in 0..D::CODES {
                    let code = codes[(load * D::CODES + slot) * Self::FIELDS + field];
                    match D::WIDENS {
                        true => *lane.add(vector * S::LANES).cast::<i16>().add(slot) = code.into(),
                        false => *lane.add(vector * S::LANES).cast::<i8>().add(slot) = code,
                    }
                }
            }
            let (terms, sum) = (lane.add(Self::VECTORS * S::LANES), sum_of(codes));
            *terms = -Self::BIAS * sum;
            *terms.add(S::LANES).cast() = scale;
            *terms.add(2 * S::LANES).cast() = scale * sum as f32;
        }
    }

    /// A list of b for the row that starts at code `first`: where it lies, or else written to `room`.
    #[inline(always)]
    unsafe fn entries(&self, list: Ptr<f32>, first: usize, room: *mut f32) -> *const f32 {
        let call = self.pass.call;
        if list.is_null() {
            return std::ptr::null();
        }
        if call.b.block == self.group {
            return list.at(first >> self.group.ilog2());
        }
        let indices = call.right().blocks.indices(first, RUN).take(call.k / RUN);
        indices.enumerate().for_each(|(run, index)| *room.add(run) = *list.at(index));
        room
    }

    #[inline(always)]
    unsafe fn line(&self, column: usize, room: Ptr<f32>) -> Line {
        let (&Gemm { k, b, .. }, first) = (self.pass.call, self.pass.b_start(column));
        let shift = (self.group / RUN).ilog2();
        Line {
            codes: b.data.at(first / (8 / BITS)),
            scales: self.entries(b.scales, first, room.at(0)),
            offsets: self.entries(b.offsets, first, room.at(k / RUN)),
            entries: (k / RUN) >> shift,
            shift,
        }
    }

    /// There are one or two lines. They lie far apart, so that each goes on in a long stream.
    unsafe fn dots<const ROWS: usize, const LINES: usize>(
        &self,
        first_row: usize,
        columns: Span,
        room: Ptr<f32>,
    ) {
        S::vectorize(
            #[inline(always)]
            move || {
                let this = *self;
                let &Gemm { batch, n, k, b, .. } = this.pass.call;
                let (runs, gap) = (k / RUN, columns.length.div_ceil(LINES));
                let end = b.data.at(batch * n * k / (8 / BITS)).cast_const();
                let mut copies = [std::mem::MaybeUninit::<[i32; 8 * MAX_LANES]>::uninit(); LINES];
                for first in columns.start..columns.start + gap {
                    let mut lines = [this.line(first, room); LINES];
                    if const { LINES > 1 } {
                        // Past the last row of b that row is repeated.
                        let column = (first + gap).min(columns.end() - 1);
                        lines[LINES - 1] = this.line(column, room.skip(2 * runs));
                    }
                    let mut a = this.a.at(first_row * this.stride).cast_const();
                    let mut sums = [[S::zero(); ROWS]; LINES];
                    for iteration in 0..runs.div_ceil(S::LANES) {
                        // A last iteration reads on into the next row, whose codes meet zeros.
                        for (line, copy) in lines.iter_mut().zip(&mut copies) {
                            if end.offset_from_unsigned(line.codes) < Self::ITERATION_BYTES {
                                line.codes = padded(line.codes, end, copy.as_mut_ptr());
                            }
                        }
                        this.add_iteration::<ROWS, LINES>(
                            anchored(a),
                            lines,
                            iteration * S::LANES,
                            &mut sums,
                        );
                        a = a.add(Self::ITERATION_WORDS);
                        for line in &mut lines {
                            line.codes = line.codes.add(Self::ITERATION_BYTES);
                        }
                    }
                    for (i, sums) in sums.iter().enumerate() {
                        for (row, &sum) in sums.iter().enumerate() {
                            if first + i * gap < columns.end() {
                                let to = this.pass.result(first_row + row).at(first + i * gap);
                                let sum = S::reduce_sum(sum);
                                *to = if this.pass.of_offsets { *to + sum } else { sum };
                            }
                        }
                    }
                }
            },
        )
    }

    /// The stored words of an iteration, as `[word][run]`.
    #[inline(always)]
    unsafe fn load_iteration(codes: *const u8) -> [S::I; 8] {
        for offset in (0..Self::ITERATION_BYTES).step_by(quad::LINE_BYTES) {
            quad::prefetch(
                codes.wrapping_add(PREFETCH_ITERATIONS * Self::ITERATION_BYTES + offset),
            );
        }
        let mut words = [D::zeros(); 8];
        for (i, words) in words[..Self::LOADS].iter_mut().enumerate() {
            *words = S::load_i(codes.cast::<i32>().add(i * S::LANES));
        }
        for _ in 0..Self::LOADS.ilog2() {
            let before = words;
            for i in 0..Self::LOADS / 2 {
                [words[i], words[Self::LOADS / 2 + i]] =
                    S::deinterleave(before[2 * i], before[2 * i + 1]);
            }
        }
        words
    }

    /// One of the words for a product, biased.
    #[inline(always)]
    fn field(stored: S::I, index: usize) -> S::I {
        if Self::FIELDS == 1 {
            return D::biased(stored);
        }
        let (right, left) = if Self::KEEPS_HIGH { (0, index * BITS) } else { (index * BITS, 0) };
        let each = |value: i32| S::splat_i(D::ONES.wrapping_mul(value << left));
        let (mask, signs) = (each((1 << BITS) - 1), each(Self::BIAS));
        if Self::KEEPS_HIGH && S::LANES == 16 {
            // AVX-512 does both in one instruction.
            return S::xor(S::and(stored, mask), signs);
        }
        let all_signs = S::splat_i((u32::MAX / ((1 << BITS) - 1) * Self::BIAS as u32) as i32);
        S::and(S::shr(S::xor(stored, all_signs), right as u32), mask)
    }

    #[inline(always)]
    unsafe fn add_iteration<const ROWS: usize, const LINES: usize>(
        &self,
        a: *const i32,
        lines: [Line; LINES],
        run: usize,
        sums: &mut [[S::F; ROWS]; LINES],
    ) {
        let mut stored = [Self::load_iteration(anchored(lines[0].codes)); LINES];
        if const { LINES > 1 } {
            stored[LINES - 1] = Self::load_iteration(lines[LINES - 1].codes);
        }
        // Two sums for each result, so that a product need not wait for the last.
        let mut exact = [[[D::zeros(); 2]; ROWS]; LINES];
        // Indices that are not constants would move the sums to memory.
        macro_rules! vectors {
            ($($vector:literal)*) => {$(
                if const { $vector < Self::VECTORS } {
                    for (exact, stored) in exact.iter_mut().zip(&stored) {
                        let b = Self::field(stored[$vector / Self::FIELDS % 8], $vector % Self::FIELDS);
                        for (row, exact) in exact.iter_mut().enumerate() {
                            let a = S::load_i(a.add(row * self.stride + $vector * S::LANES));
                            exact[$vector % 2] = D::dot_short(exact[$vector % 2], a, b);
                        }
                    }
                }
            )*};
        }
        vectors!(0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15);
        self.add_scaled(a, (lines[0], run), exact[0], &mut sums[0]);
        if const { LINES > 1 } {
            self.add_scaled(a, (lines[LINES - 1], run), exact[LINES - 1], &mut sums[LINES - 1]);
        }
    }

    #[inline(always)]
    unsafe fn add_scaled<const ROWS: usize>(
        &self,
        a: *const i32,
        (line, run): (Line, usize),
        exact: [[S::I; 2]; ROWS],
        sums: &mut [S::F; ROWS],
    ) {
        let scales = line.for_iteration::<S>(line.scales, run);
        let terms = |row: usize| a.add(row * self.stride + Self::VECTORS * S::LANES);
        for (row, (sum, [even, odd])) in sums.iter_mut().zip(exact).enumerate() {
            let odd = if Self::KEEPS_HIGH { S::sar(odd, 4) } else { D::widen_sums(odd) };
            let exact = S::add_i(S::add_i(D::widen_sums(even), S::load_i(terms(row))), odd);
            let both = S::mul(scales, S::load(terms(row).add(S::LANES).cast()));
            *sum = S::mul_add(S::to_f32(exact), both, *sum);
        }
        if !line.offsets.is_null() {
            let offsets = line.for_iteration::<S>(line.offsets, run);
            for (row, sum) in sums.iter_mut().enumerate() {
                *sum = S::mul_add(S::load(terms(row).add(2 * S::LANES).cast()), offsets, *sum);
            }
        }
    }
}

impl Line {
    /// The entries of a list for the runs from `run` on, and zeros past the end of the row.
    #[inline(always)]
    unsafe fn for_iteration<S: Simd>(self, list: *const f32, run: usize) -> S::F {
        let first = run >> self.shift;
        quad::prefetch(list.wrapping_add(first + PREFETCH_ITERATIONS * S::LANES).cast());
        let entries = load_some::<S>(list.add(first), self.entries - first);
        match self.shift {
            0 => entries,
            shift => S::permute(entries, S::shr(S::lane_indices(), shift)),
        }
    }
}

/// Copies the end of b, and fills up with zeros.
#[cold]
unsafe fn padded(from: *const u8, end: *const u8, to: *mut [i32; 8 * MAX_LANES]) -> *const u8 {
    to.write_bytes(0, 1);
    to.cast::<u8>().copy_from_nonoverlapping(from, end.offset_from_unsigned(from));
    to.cast()
}
