//! Reads a window for packing.
use crate::gemm::arithmetic::Arithmetic;
use crate::gemm::window::Window;
use crate::simd::quad::{self, LINE_BYTES, QUAD_BYTES, Quad};

/// Loads the part of a window's line from byte `offset`. With `EDGE`, all outside it is zero.
#[inline(always)]
pub unsafe fn load<D: Arithmetic, const EDGE: bool>(
    from: &Window,
    line: usize,
    offset: usize,
) -> Quad {
    let address = from.line(line).wrapping_add(offset);
    if !EDGE {
        return quad::load(address);
    }
    let (lines, length) =
        if from.transposed { (from.depth, from.rows) } else { (from.rows, from.depth) };
    let bytes = length * D::VALUE_BYTES;
    if line < lines && offset < bytes {
        quad::load_first(address, bytes - offset, from.end)
    } else {
        quad::splat(0)
    }
}

/// One word of each of 16 rows of a transposed window.
#[inline(always)]
pub unsafe fn words_across<D: Arithmetic, const EDGE: bool>(
    from: &Window,
    row: usize,
    word: usize,
) -> [Quad; 4] {
    let mut quads = [quad::splat(0); 4];
    if D::F32 {
        for (i, part) in quads.iter_mut().enumerate() {
            *part = load::<D, EDGE>(from, word, row * 4 + i * QUAD_BYTES);
        }
        return quads;
    }
    if !D::INTEGER {
        for half in 0..2 {
            let offset = 2 * row + half * QUAD_BYTES;
            let (first, second) = (
                load::<D, EDGE>(from, 2 * word, offset),
                load::<D, EDGE>(from, 2 * word + 1, offset),
            );
            [quads[2 * half], quads[2 * half + 1]] = quad::zip16(first, second);
        }
        return quads;
    }
    for (i, part) in quads.iter_mut().enumerate().take(D::CODES) {
        *part = load::<D, EDGE>(from, word * D::CODES + i, row);
    }
    let [low, high] = quad::zip8(quads[0], quads[1]);
    let ([a, b], [c, d]) = if D::WIDENS {
        (quad::widen(low), quad::widen(high))
    } else {
        let [later_low, later_high] = quad::zip8(quads[2], quads[3]);
        (quad::zip16(low, later_low), quad::zip16(high, later_high))
    };
    [a, b, c, d]
}

/// Asks for the lines of a transposed window that come some words later: the processor does not
/// foresee short runs that lie far apart.
#[inline(always)]
pub unsafe fn prefetch_across<D: Arithmetic>(from: &Window, row: usize, word: usize) {
    const LINES_AHEAD: usize = 16;
    let offset = row * D::VALUE_BYTES;
    if offset.is_multiple_of(LINE_BYTES) {
        for i in 0..D::CODES {
            quad::prefetch_far(from.line(word * D::CODES + i + LINES_AHEAD).wrapping_add(offset));
        }
    }
}
