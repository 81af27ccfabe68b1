//! Products with so few rows that packing b would cost more than using it: vectors run along the
//! summed axis, and b is read once, where it lies.
use super::arithmetic::Arithmetic;
use super::block::Block;
use super::cursor::Prefetch;
use super::fields::field;
use super::operand::Operand;
use super::packed::Rows;
use super::plan::MOST_DIRECT_ROWS;
use super::product::Product;
use super::scratch::{BUFFER_COLUMNS, direct_columns};
use super::window::{Span, Window};
use crate::simd::dot::Words;
use crate::simd::steps::anchored;
use crate::simd::{Simd, quad};

/// The rows of b that are read side by side.
const GROUP: usize = 4;

impl Block<'_> {
    #[inline(always)]
    pub unsafe fn multiply_directly<D: Arithmetic>(&self) {
        match self.product.call.right().fields::<D>() {
            2 if const { D::F32 || D::INTEGER && !D::COUNTS_BITS } => {
                self.multiply_fields::<D, 2>()
            }
            4 if const { D::INTEGER && !D::COUNTS_BITS } => self.multiply_fields::<D, 4>(),
            _ => self.multiply_fields::<D, 1>(),
        }
    }

    #[inline(always)]
    unsafe fn multiply_fields<D: Arithmetic, const FIELDS: usize>(&self) {
        let Self { product: Product { call, layout, .. }, rows, step, .. } = *self;
        let a = self.prepare_a::<D>(rows);
        // One more row of a, all ones, gives the sums of b.
        let needs_sums = self.needs_b_sums::<D>();
        let words = step.depth.length.div_ceil(D::CODES * D::LANES) * D::LANES;
        if needs_sums {
            std::slice::from_raw_parts_mut(a.skip(rows.length).words, words).fill(D::ONES);
        }
        let all_rows = rows.length + usize::from(needs_sums);
        let mut corrections = [0; MOST_DIRECT_ROWS + 1];
        let (mut b, mut depth) = (call.right(), step.depth);
        if const { FIELDS > 1 } {
            for (row, correction) in corrections.iter_mut().enumerate().take(all_rows) {
                *correction = a.skip(row).deinterleave::<D, FIELDS>(words / D::LANES);
            }
            b = Operand { bits: 8 * D::VALUE_BYTES, k: b.k / FIELDS, ..b };
            depth = Span { start: depth.start / FIELDS, length: depth.length / FIELDS };
        }
        let buffer = self.part::<i32>(layout.buffer);
        for columns in self.columns.pieces(direct_columns::<D>(&b)) {
            let b = b.window::<D>(self.matrix, columns, depth, self.part(layout.staging));
            multiply::<D, FIELDS>(a, &corrections[..all_rows], &b, buffer, BUFFER_COLUMNS);
            self.merge_buffer::<D>(rows, columns);
            for i in (0..columns.length).filter(|_| needs_sums) {
                let total = self.b_sums.add(columns.start - self.columns.start + i);
                let sum = D::UNIT * *buffer.add(rows.length * BUFFER_COLUMNS + i)
                    - D::BIAS * (words * D::CODES) as i32;
                *total = if step.continues() { *total + sum } else { sum };
            }
        }
        self.fill_terms::<D>(Some(self.b_sums));
        self.finish::<D>(a, rows, self.columns);
    }
}

/// Writes the sums of each row of a times each row of b, as `[row][stride]`. Each row has a
/// correction, which is added to its sums.
unsafe fn multiply<D: Arithmetic, const FIELDS: usize>(
    a: Rows,
    corrections: &[i32],
    b: &Window,
    sums: *mut i32,
    stride: usize,
) {
    // WebAssembly cannot fetch ahead. Its groups take rows that lie far apart, so that each stream
    // goes on in the next group, where the processor foresees it.
    let (rows, groups) = (corrections.len(), b.rows.div_ceil(GROUP));
    let (gap, step) = if cfg!(target_arch = "wasm32") { (groups, 1) } else { (1, GROUP) };
    for column in (0..groups).map(|group| group * step) {
        // Past the last row of b that row is repeated; the sums have room for it.
        let lines = std::array::from_fn(|i| b.line((column + i * gap).min(b.rows - 1)));
        let most = if D::Simd::REGISTERS > 16 { 4 } else { 2 };
        for row in (0..rows).step_by(most) {
            let (a, to) = (a.skip(row), sums.add(row * stride + column));
            // The passes over a group each fetch a share of the next one.
            let passes = rows.div_ceil(most);
            let start = b
                .line(column + GROUP)
                .wrapping_add(b.depth * D::VALUE_BYTES * (row / most) / passes);
            let prefetch =
                Prefetch::contiguous(start, (D::LANES * D::SOURCE_BYTES).div_ceil(passes));
            match most.min(rows - row) {
                1 => dots::<D, 1, FIELDS>(a, b, lines, prefetch, to, (stride, gap)),
                2 => dots::<D, 2, FIELDS>(a, b, lines, prefetch, to, (stride, gap)),
                3 => dots::<D, 3, FIELDS>(a, b, lines, prefetch, to, (stride, gap)),
                _ => dots::<D, 4, FIELDS>(a, b, lines, prefetch, to, (stride, gap)),
            }
        }
    }
    for (row, &correction) in corrections.iter().enumerate().filter(|_| FIELDS > 1) {
        let sums = std::slice::from_raw_parts_mut(sums.add(row * stride), b.rows);
        sums.iter_mut().for_each(|sum| *sum = sum.wrapping_add(correction));
    }
}

#[inline(always)]
fn total<D: Arithmetic>(sum: Words<D>) -> i32 {
    if D::INTEGER {
        D::Simd::reduce_sum_i(sum)
    } else {
        D::Simd::reduce_sum(D::Simd::from_bits(sum)).to_bits() as i32
    }
}

unsafe fn dots<D: Arithmetic, const ROWS: usize, const FIELDS: usize>(
    a: Rows,
    b: &Window,
    lines: [*const u8; GROUP],
    prefetch: Prefetch,
    to: *mut i32,
    (stride, gap): (usize, usize),
) {
    D::Simd::vectorize(
        #[inline(always)]
        move || {
            let (step, line_stride) = (D::LANES * D::SOURCE_BYTES, b.stride);
            let (vectors, tail) =
                (b.depth * D::VALUE_BYTES / step, b.depth * D::VALUE_BYTES % step);
            let mut sums = [[D::zeros(); ROWS]; GROUP];
            // WebAssembly pays for each address that is not a constant offset from another.
            let paired = if D::ANY_STRIDE || ROWS > 1 { 0 } else { vectors - vectors % 2 };
            for i in (0..paired).step_by(2) {
                let a =
                    Rows { words: anchored(a.words.add(i * FIELDS * D::LANES)).cast_mut(), ..a };
                let lines = lines.map(|line| anchored(line.add(i * step)));
                for i in 0..2 {
                    add_products::<D, ROWS, FIELDS>(
                        &mut sums,
                        a,
                        i,
                        load_group::<D>(lines, i * step),
                    );
                }
            }
            for i in paired..vectors {
                // One row keeps memory busy by its own loads, and more requests only slow it.
                for line in 0..if ROWS == 1 { 1 } else { GROUP } {
                    quad::prefetch_far(
                        prefetch.start.wrapping_add(line * line_stride + i * prefetch.step),
                    );
                }
                add_products::<D, ROWS, FIELDS>(&mut sums, a, i, load_group::<D>(lines, i * step));
            }
            if tail > 0 {
                let mut words = [D::zeros(); GROUP];
                for (words, line) in words.iter_mut().zip(lines) {
                    *words = b.load_tail::<D>(line.add(vectors * step), tail);
                }
                add_products::<D, ROWS, FIELDS>(&mut sums, a, vectors, words);
            }
            for (column, sums) in sums.iter().enumerate() {
                for (row, &sum) in sums.iter().enumerate() {
                    *to.add(row * stride + column * gap) = total::<D>(sum);
                }
            }
        },
    )
}

#[inline(always)]
unsafe fn load_group<D: Arithmetic>(lines: [*const u8; GROUP], offset: usize) -> [Words<D>; GROUP] {
    let mut words = [D::zeros(); GROUP];
    for (words, line) in words.iter_mut().zip(lines) {
        *words = D::load_codes(line.add(offset).cast());
    }
    words
}

#[inline(always)]
unsafe fn add_products<D: Arithmetic, const ROWS: usize, const FIELDS: usize>(
    sums: &mut [[Words<D>; ROWS]; GROUP],
    a: Rows,
    vector: usize,
    b: [Words<D>; GROUP],
) {
    for index in 0..FIELDS {
        let words = a.words.add((vector * FIELDS + index) * D::LANES);
        for (sums, &b) in sums.iter_mut().zip(&b) {
            let b = if FIELDS == 1 { D::biased(b) } else { field::<D, FIELDS>(b, index) };
            for (row, sum) in sums.iter_mut().enumerate() {
                *sum = D::dot(*sum, D::Simd::load_i(words.add(row * a.stride)), b);
            }
        }
    }
}
