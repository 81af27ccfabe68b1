//! A float product of few rows, made as its own transpose. Tiles then read the large b where it
//! lies, and only a is packed.
use super::arithmetic::Arithmetic;
use super::call::{Gemm, Layout};
use super::driver::multiply_into;
use super::plan::MOST_DIRECT_ROWS;
use crate::simd::quad;
use crate::{Context, Result};

const MOST_ROWS: usize = 128;
/// The side of the squares that are transposed: a cache line.
const SIDE: usize = 16;
/// The fewest columns that a task transposes. Every product that suits has this many.
const BAND: usize = 128;

/// The rows become columns, so they must fill pairs of vectors, and be few beside what they save.
pub fn suits<D: Arithmetic>(&Gemm { m, n, k, b, .. }: &Gemm) -> bool {
    D::ANY_STRIDE
        && b.layout == Layout::Rows
        && (MOST_DIRECT_ROWS + 1..=MOST_ROWS).contains(&m)
        && m.is_multiple_of(SIDE.max(2 * D::LANES))
        && n.min(k) >= 8 * m
}

pub unsafe fn multiply<D: Arithmetic>(call: &Gemm, context: &mut Context) -> Result {
    let &Gemm { batch, m, n, a, b, c, .. } = call;
    let transpose = multiply_into::<D>(&Gemm { m: n, n: m, a: b, b: a, ..*call }, context, true)?;
    // Threads mostly transpose the columns that they made, which are in their own caches.
    let bands = n / BAND;
    context.parallel::<D::Simd>(batch * bands, 0, |task, _| {
        let (matrix, band) = (task / bands, task % bands);
        let end = if band + 1 == bands { n } else { (band + 1) * BAND };
        for row in (0..m).step_by(SIDE) {
            // The last square overlaps the one before it.
            for column in (band * BAND..end).step_by(SIDE).map(|column| column.min(end - SIDE)) {
                let from = transpose.at((matrix * n + column) * m + row);
                transpose_square((from, m), (c.cast().at((matrix * m + row) * n + column), n));
            }
        }
    })
}

/// Each side is a first element and a stride.
#[inline(always)]
unsafe fn transpose_square(
    (from, from_stride): (*const i32, usize),
    (to, stride): (*mut i32, usize),
) {
    for row in (0..SIDE).step_by(4) {
        for column in (0..SIDE).step_by(4) {
            let line = |i| quad::load(from.add((column + i) * from_stride + row).cast());
            for (i, four) in quad::transpose([0, 1, 2, 3].map(line)).into_iter().enumerate() {
                quad::store(to.add((row + i) * stride + column).cast(), four);
            }
        }
    }
}
