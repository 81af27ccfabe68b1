//! Transposes a block through scratch memory. Rows that are a power of two apart compete for a few
//! lines of the cache, so both tensors are only ever walked along their rows.
use super::runs;
use crate::simd::Simd;
use crate::simd::quad::{self, LINE_BYTES, QUAD_BYTES, Quad};

/// The most rows and columns of a block.
pub const SIDE: usize = 64;

#[repr(C, align(64))]
pub struct Block([u32; SIDE * SIDE]);

/// Transposes `N` x `N` elements, where `N` of them fill a quad.
#[inline(always)]
unsafe fn transpose_square<const N: usize>(from: *const u8, stride: usize, to: *mut u8) {
    let mut rows: [Quad; N] = [quad::splat(0); N];
    for (i, row) in rows.iter_mut().enumerate() {
        *row = quad::load(from.add(i * stride));
    }
    // Each round moves one bit of the row's number into the column's.
    for _ in 0..N.ilog2() {
        let before = rows;
        for i in 0..N / 2 {
            let (a, b) = (before[i], before[i + N / 2]);
            [rows[2 * i], rows[2 * i + 1]] = match N {
                4 => quad::zip32(a, b),
                8 => quad::zip16(a, b),
                _ => quad::zip8(a, b),
            };
        }
    }
    for (i, &row) in rows.iter().enumerate() {
        quad::store(to.add(i * SIDE * QUAD_BYTES / N), row);
    }
}

/// `y[row, col] = x[col, row]`, for elements of which `N` fill a quad. Strides are in bytes.
pub unsafe fn transpose<S: Simd, const N: usize>(
    (x, x_stride): (*const u8, usize),
    (y, y_stride): (*mut u8, usize),
    [rows, cols]: [usize; 2],
    block: &mut Block,
) {
    let block = block.0.as_mut_ptr().cast::<u8>();
    vectorized!(S, {
        let unit = QUAD_BYTES / N;
        let source = |row: usize, col: usize| x.add(col * x_stride + row * unit);
        let target = |row: usize, col: usize| block.add((row * SIDE + col) * unit);
        let (square_rows, square_cols) = (rows - rows % N, cols - cols % N);
        for col in (0..square_cols).step_by(N) {
            // The rows are too short for the processor to follow by itself.
            for ahead in col..col + N {
                for line in (0..SIDE * unit).step_by(LINE_BYTES) {
                    quad::prefetch_far(x.wrapping_add((ahead + SIDE) * x_stride + line));
                    quad::prefetch_far(y.wrapping_add(ahead * y_stride + line));
                }
            }
            for row in (0..square_rows).step_by(N) {
                transpose_square::<N>(source(row, col), x_stride, target(row, col));
            }
        }
        for row in 0..rows {
            for col in if row < square_rows { square_cols } else { 0 }..cols {
                target(row, col).copy_from_nonoverlapping(source(row, col), QUAD_BYTES / N);
            }
        }
        for row in 0..rows {
            runs::copy::<S>(target(row, 0), y.add(row * y_stride), cols * unit);
        }
    })
}
