//! Operands in the form that the tiles of the matrix product read, and rounding to their codes.
use crate::attention::Arena;
use crate::gemm::{
    Arithmetic, BLOCK_WORDS, PACKED_STRIDE, Panels, Prefetch, Rows, Tile, clipped_stride, kernel,
};
use crate::simd::dot::Words;
use crate::simd::{MAX_LANES, Simd};

pub type Vector<D> = <<D as crate::simd::dot::Dot>::Simd as Simd>::F;

/// Room for whole vectors, with a cache line more so that rows do not collide.
pub fn row_stride(length: usize) -> usize {
    length.next_multiple_of(MAX_LANES) + MAX_LANES
}

/// The left side of a product, as `[block of words][row][word]`.
#[derive(Clone, Copy)]
pub struct Left {
    start: *mut i32,
    pub stride: usize,
    block_stride: usize,
    /// As `[word][row]`, what an unsigned right side adds to the sums from that word on.
    excess: *mut i32,
    rows: usize,
}

impl Left {
    pub fn lay_out<D: Arithmetic>(rows: usize, depth: usize, arena: &mut Arena) -> Self {
        let words = depth.div_ceil(D::CODES);
        let stride = match words.min(BLOCK_WORDS) {
            words if D::CLIPS_A => clipped_stride(words.next_multiple_of(MAX_LANES)),
            words if D::ANY_STRIDE => row_stride(words),
            _ => PACKED_STRIDE,
        };
        Self {
            start: arena.take(words.div_ceil(BLOCK_WORDS) * rows * stride),
            stride,
            block_stride: rows * stride,
            excess: arena.take(if D::UNSIGNED_B { words * rows } else { 0 }),
            rows,
        }
    }

    #[inline(always)]
    pub fn at(self, row: usize, word: usize) -> *mut i32 {
        let block = word / BLOCK_WORDS * self.block_stride;
        self.start.wrapping_add(block + row * self.stride + word % BLOCK_WORDS)
    }

    #[inline(always)]
    pub unsafe fn pack_row<D: Arithmetic>(self, row: usize, line: Line) {
        line.words::<D>(|word, codes| *self.at(row, word) = codes);
        let words = line.length.div_ceil(D::CODES);
        let mut sum = 0;
        for word in (0..words).rev().filter(|_| D::UNSIGNED_B) {
            sum += (*self.at(row, word))
                .to_le_bytes()
                .map(|code| i32::from(code as i8))
                .iter()
                .sum::<i32>();
            *self.excess.add(word * self.rows + row) = D::BIAS * sum;
        }
        // Four codes to a word fit the longest axis into one block.
        if D::CLIPS_A {
            self.at(row, words).write_bytes(0, words.next_multiple_of(D::LANES) - words);
            self.rows_from(row, 0).clip::<D>(words.div_ceil(D::LANES));
        }
    }

    #[inline(always)]
    fn rows_from(self, row: usize, word: usize) -> Rows {
        Rows { words: self.at(row, word), stride: self.stride, sums: std::ptr::null_mut() }
    }

    /// For products that leave out the first `codes`, which fill words.
    #[inline(always)]
    pub fn after<D: Arithmetic>(self, codes: usize) -> Self {
        Self { excess: self.excess.wrapping_add(codes / D::CODES * self.rows), ..self }
    }

    /// Reads a vector of the sums of `row` that [`multiply`] wrote.
    #[inline(always)]
    pub unsafe fn sums<D: Arithmetic>(self, row: usize, from: *const i32) -> Vector<D> {
        let mut sums = D::Simd::load_i(from);
        if D::UNSIGNED_B {
            sums = D::Simd::sub_i(sums, D::Simd::splat_i(*self.excess.add(row)));
        }
        if D::INTEGER { D::Simd::to_f32(sums) } else { D::Simd::from_bits(sums) }
    }
}

/// Floats or codes of a tensor, along the summed axis.
#[derive(Clone, Copy)]
pub struct Line {
    pub start: *const u8,
    pub step_bytes: usize,
    pub length: usize,
}

impl Line {
    /// Hands out each word, the last filled up with zeros.
    #[inline(always)]
    pub unsafe fn words<D: Arithmetic>(self, mut put: impl FnMut(usize, i32)) {
        let word_at = |word: usize, count: usize| {
            let first = self.start.add(word * D::CODES * self.step_bytes);
            if !D::INTEGER {
                return first.cast::<i32>().read();
            }
            let bits = 32 / D::CODES;
            (0..count).fold(0, |codes, i| {
                let code = i32::from(*first.add(i * self.step_bytes).cast::<i8>());
                codes | (code & code_mask::<D>()) << (i * bits)
            })
        };
        let (whole, rest) = (self.length / D::CODES, self.length % D::CODES);
        for word in 0..whole {
            put(word, word_at(word, D::CODES));
        }
        if rest > 0 {
            put(whole, word_at(whole, rest));
        }
    }
}

const fn code_mask<D: Arithmetic>() -> i32 {
    (u32::MAX >> (32 - 32 / D::CODES)) as i32
}

pub fn lay_out_panels<D: Arithmetic>(columns: usize, depth: usize, arena: &mut Arena) -> Panels {
    let words = depth.div_ceil(D::CODES);
    let start = arena.take(Panels::bytes_for::<D>(columns, words));
    Panels { start, stride: Panels::stride_for::<D>(words) }
}

/// Makes words for a right side out of `row(i)`, for the `D::CODES` rows that share them.
#[inline(always)]
pub fn join<D: Arithmetic>(row: impl Fn(usize) -> Words<D>) -> Words<D> {
    let mut words = D::zeros();
    for i in 0..D::CODES {
        let codes = D::Simd::and(row(i), D::Simd::splat_i(code_mask::<D>()));
        words = D::Simd::or(words, D::Simd::shl(codes, (i * 32 / D::CODES) as u32));
    }
    D::biased(words)
}

/// Rounds to nearest even, and saturates at 127.
#[inline(always)]
pub fn to_codes<S: Simd>(x: S::F) -> S::I {
    S::round_to_i32(S::min(S::max(x, S::splat(-127.0)), S::splat(127.0)))
}

/// Multiplies `rows` rows of `left` from `first`, at most a tile's, into whole vectors of `sums`.
/// `before_panel` gets the first column of each panel.
#[inline(always)]
pub unsafe fn multiply<D: Arithmetic>(
    (left, first, rows): (Left, usize, usize),
    (right, columns): (Panels, usize),
    depth: std::ops::Range<usize>,
    (sums, sums_stride): (*mut i32, usize),
    before_panel: impl Fn(usize),
) {
    let (start, end) = (depth.start / D::CODES, depth.end.div_ceil(D::CODES));
    for block in start / BLOCK_WORDS..end.div_ceil(BLOCK_WORDS) {
        let word = start.max(block * BLOCK_WORDS);
        for column in (0..columns).step_by(D::TILE_COLUMNS) {
            before_panel(column);
            let vectors = (columns - column).div_ceil(D::LANES).min(D::TILE_VECTORS);
            kernel::<D, false>(rows, vectors)(&Tile {
                run: BLOCK_WORDS,
                a: left.rows_from(first, word),
                skipped: word % BLOCK_WORDS,
                panel: right.at::<D>(column, word),
                word_stride: 4 * D::TILE_COLUMNS,
                words: end.min((block + 1) * BLOCK_WORDS) - word,
                sums: sums.add(column),
                sums_stride,
                accumulate: word > start,
                prefetch: Prefetch::contiguous(left.at(first + rows, word).cast(), 4 * rows),
                scaling: None,
            });
        }
    }
}
