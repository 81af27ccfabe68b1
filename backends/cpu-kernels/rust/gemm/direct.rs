//! Products with so few rows that packing b would cost more than using it: vectors run along the
//! summed axis, and b is read once, where it lies.
use super::arithmetic::Arithmetic;
use super::pack::Rows;
use super::quad;
use super::window::Window;
use crate::simd::Simd;
use crate::simd::dot::Words;
use crate::simd::steps::opaque;

/// Writes the sums of `rows` rows of a times each row of b, as `[row][stride]`.
pub unsafe fn multiply<D: Arithmetic>(
    a: Rows,
    rows: usize,
    b: &Window,
    sums: *mut i32,
    stride: usize,
) {
    if cfg!(target_arch = "wasm32") && !D::INTEGER && rows == 1 {
        return (0..b.rows).for_each(|column| *sums.add(column) = along_line::<D>(a, b, column));
    }
    const GROUP: usize = 4;
    for column in (0..b.rows).step_by(GROUP) {
        // Past the last row of b that row is repeated; the sums have room for it.
        let lines: [_; GROUP] = std::array::from_fn(|i| b.line((column + i).min(b.rows - 1)));
        let most = if D::Simd::REGISTERS > 16 { 4 } else { 2 };
        for row in (0..rows).step_by(most) {
            let (a, to) = (a.skip(row), sums.add(row * stride + column));
            // Each pass fetches one row of the next group.
            let ahead = b.line(column + GROUP + row / most % GROUP);
            match most.min(rows - row) {
                1 => dots::<D, 1, GROUP>(a, b, lines, ahead, to, stride),
                2 => dots::<D, 2, GROUP>(a, b, lines, ahead, to, stride),
                3 => dots::<D, 3, GROUP>(a, b, lines, ahead, to, stride),
                _ => dots::<D, 4, GROUP>(a, b, lines, ahead, to, stride),
            }
        }
    }
}

/// One sum, for WebAssembly: it cannot fetch ahead, and a processor foresees one stream better
/// than four.
#[inline(always)]
unsafe fn along_line<D: Arithmetic>(a: Rows, b: &Window, column: usize) -> i32 {
    const PARTS: usize = 4;
    let (mut left, mut right) = (a.words.cast_const(), b.line(column).cast::<i32>());
    let (whole, end) =
        (left.add(b.depth / (PARTS * D::LANES) * PARTS * D::LANES), left.add(b.depth));
    let mut sums = [D::zeros(); PARTS];
    while left != whole {
        for (part, sum) in sums.iter_mut().enumerate() {
            let at = part * D::LANES;
            *sum = D::dot(*sum, D::Simd::load_i(left.add(at)), D::Simd::load_i(right.add(at)));
        }
        (left, right) = (opaque(left.add(PARTS * D::LANES)), opaque(right.add(PARTS * D::LANES)));
    }
    let mut sum = D::add(D::add(sums[0], sums[1]), D::add(sums[2], sums[3]));
    let rest = end.offset_from_unsigned(left);
    for at in (0..rest).step_by(D::LANES) {
        let words = b.load_tail::<D>(right.add(at).cast(), 4 * (rest - at).min(D::LANES));
        sum = D::dot(sum, D::Simd::load_i(left.add(at)), words);
    }
    total::<D>(sum)
}

#[inline(always)]
fn total<D: Arithmetic>(sum: Words<D>) -> i32 {
    if D::INTEGER {
        D::Simd::reduce_sum_i(sum)
    } else {
        D::Simd::reduce_sum(D::Simd::from_bits(sum)).to_bits() as i32
    }
}

unsafe fn dots<D: Arithmetic, const ROWS: usize, const COLUMNS: usize>(
    a: Rows,
    b: &Window,
    lines: [*const u8; COLUMNS],
    ahead: *const u8,
    to: *mut i32,
    stride: usize,
) {
    D::Simd::vectorize(
        #[inline(always)]
        || {
            let step = D::LANES * D::SOURCE_BYTES;
            let (vectors, tail) =
                (b.depth * D::VALUE_BYTES / step, b.depth * D::VALUE_BYTES % step);
            let mut sums = [[D::zeros(); ROWS]; COLUMNS];
            for i in 0..vectors {
                quad::prefetch_far(ahead.wrapping_add(i * step));
                for (sums, line) in sums.iter_mut().zip(lines) {
                    add_products::<D, ROWS>(sums, a, i, D::load_codes(line.add(i * step).cast()));
                }
            }
            if tail > 0 {
                for (sums, line) in sums.iter_mut().zip(lines) {
                    add_products::<D, ROWS>(
                        sums,
                        a,
                        vectors,
                        b.load_tail::<D>(line.add(vectors * step), tail),
                    );
                }
            }
            for (column, sums) in sums.iter().enumerate() {
                for (row, &sum) in sums.iter().enumerate() {
                    *to.add(row * stride + column) = total::<D>(sum);
                }
            }
        },
    )
}

#[inline(always)]
unsafe fn add_products<D: Arithmetic, const ROWS: usize>(
    sums: &mut [Words<D>; ROWS],
    a: Rows,
    vector: usize,
    b: Words<D>,
) {
    let b = D::biased(b);
    for (row, sum) in sums.iter_mut().enumerate() {
        *sum = D::dot(*sum, D::Simd::load_i(a.words.add(row * a.stride + vector * D::LANES)), b);
    }
}
