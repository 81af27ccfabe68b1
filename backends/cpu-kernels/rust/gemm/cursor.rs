//! A tile's place on the summed axis, and the steps that move it on.
use super::arithmetic::{Arithmetic, PACKED_STRIDE};
use super::packed::Rows;
use crate::simd::dot::Words;
use crate::simd::steps::{opaque, repeat_steps};
use crate::simd::{Simd, quad};

/// x86 reaches this many rows from one address and a stride.
const HALF: usize = 3;

/// Memory that later tiles will read. A tile asks for it bit by bit, so that it arrives unnoticed.
#[derive(Clone, Copy)]
pub struct Prefetch {
    pub start: *const u8,
    /// The bytes to move on for each word: at most a cache line.
    pub step: usize,
    /// After so many words it goes on to the next row, by skipping `row_gap` more bytes.
    pub row_words: usize,
    pub row_gap: usize,
}

impl Prefetch {
    /// Memory that is all in one piece.
    #[inline(always)]
    pub fn contiguous(start: *const u8, step: usize) -> Self {
        Self { start, step, row_words: usize::MAX, row_gap: 0 }
    }
}

pub struct Cursor {
    /// The words of row 0 and row [`HALF`].
    pub a: [*const i32; 2],
    stride: usize,
    panel: *const u8,
    word_stride: usize,
    prefetch: Prefetch,
}

impl Cursor {
    #[inline(always)]
    pub fn new<D: Arithmetic>(
        a: Rows,
        panel: *const u8,
        word_stride: usize,
        prefetch: Prefetch,
    ) -> Self {
        let stride = if D::ANY_STRIDE { a.stride } else { PACKED_STRIDE };
        let a = a.words.cast_const();
        Self { a: [a, a.wrapping_add(HALF * stride)], stride, panel, word_stride, prefetch }
    }

    #[inline(always)]
    unsafe fn row<D: Arithmetic>(&self, row: usize) -> *const i32 {
        let half = if D::ANY_STRIDE { row / HALF } else { 0 };
        self.a[half].add((row - half * HALF) * self.stride)
    }

    /// All words up to `end`, prefetching row by row. Where registers allow, a `whole` tile takes four in a turn.
    #[inline(always)]
    pub unsafe fn run_prefetching<
        D: Arithmetic,
        const ROWS: usize,
        const VECTORS: usize,
        const NARROW: bool,
    >(
        &mut self,
        end: *const i32,
        whole: bool,
        sums: &mut [[Words<D>; VECTORS]; ROWS],
    ) {
        loop {
            let words = end.offset_from_unsigned(self.a[0]).min(self.prefetch.row_words);
            let row_end = self.a[0].add(words);
            // Unrolling spills registers where products need a register of their own.
            if whole && !D::STORED_IN_PAIRS && !D::SHORT_SUMS {
                let unrolled_end = row_end.sub(words % 4);
                while self.a[0] != unrolled_end {
                    self.advance::<D, ROWS, VECTORS, NARROW, 4>(sums);
                }
            }
            while self.a[0] != row_end {
                self.advance::<D, ROWS, VECTORS, NARROW, 1>(sums);
            }
            if row_end == end {
                return;
            }
            self.prefetch.start = self.prefetch.start.wrapping_add(self.prefetch.row_gap);
        }
    }

    /// Multiplies two words, and moves past them.
    #[inline(always)]
    pub unsafe fn advance_pair<D: Arithmetic, const ROWS: usize, const VECTORS: usize>(
        &mut self,
        sums: &mut [[Words<D>; VECTORS]; ROWS],
    ) {
        let mut b = [[D::zeros(); 2]; VECTORS];
        for (i, b) in b.iter_mut().enumerate() {
            let from = self.panel.cast::<i32>().add(i * D::LANES);
            *b = [D::Simd::load_i(from), D::Simd::load_i(from.add(D::TILE_COLUMNS))];
        }
        for (row, sums) in sums.iter_mut().enumerate() {
            let a = self.row::<D>(row);
            let a = [D::Simd::splat_i(*a), D::Simd::splat_i(*a.add(1))];
            for (sum, &b) in sums.iter_mut().zip(&b) {
                *sum = D::dot_pair(row, *sum, a, b);
            }
        }
        self.panel = opaque(self.panel.add(8 * D::TILE_COLUMNS));
        quad::prefetch_far(self.prefetch.start);
        self.prefetch.start = self.prefetch.start.wrapping_add(2 * self.prefetch.step);
        self.a = self.a.map(|a| opaque(a.wrapping_add(2)));
    }

    /// For WebAssembly: all words up to `end`, of a packed panel.
    #[inline(always)]
    pub unsafe fn run_to<
        D: Arithmetic,
        const ROWS: usize,
        const VECTORS: usize,
        const NARROW: bool,
    >(
        &mut self,
        end: *const i32,
        sums: &mut [[Words<D>; VECTORS]; ROWS],
    ) {
        let word_stride = D::TILE_COLUMNS * if NARROW { D::SOURCE_BYTES } else { 4 };
        let after = self.panel.add(end.offset_from_unsigned(self.a[0]) * word_stride);
        repeat_steps(
            (self.a[0]..end, 1),
            (self.panel, word_stride),
            #[inline(always)]
            |a, panel| {
                (self.a[0], self.panel) = (a, panel);
                self.multiply_word::<D, ROWS, VECTORS, NARROW>(0, sums)
            },
        );
        (self.a[0], self.panel) = (end, after);
    }

    /// For WebAssembly: the whole fours of words up to `end`, of a packed panel. The sums of one or
    /// two rows would wait on themselves, so neighbouring words go to different ones.
    #[inline(always)]
    pub unsafe fn run_apart<
        D: Arithmetic,
        const ROWS: usize,
        const VECTORS: usize,
        const NARROW: bool,
    >(
        &mut self,
        end: *const i32,
        sums: &mut [[Words<D>; VECTORS]; ROWS],
    ) {
        let word_stride = D::TILE_COLUMNS * if NARROW { D::SOURCE_BYTES } else { 4 };
        let end = end.sub(end.offset_from_unsigned(self.a[0]) % 4);
        let mut apart = [[[D::zeros(); VECTORS]; ROWS]; 4];
        while self.a[0] != end {
            let panel = self.panel;
            for word in 0..4 {
                self.panel = panel.add(word * word_stride);
                self.multiply_word::<D, ROWS, VECTORS, NARROW>(word, &mut apart[word * ROWS % 4]);
            }
            (self.a[0], self.panel) =
                (opaque(self.a[0].add(4)), opaque(panel.add(4 * word_stride)));
        }
        for part in &apart {
            for (sum, &part) in sums.as_flattened_mut().iter_mut().zip(part.as_flattened()) {
                *sum = D::add(*sum, part);
            }
        }
    }

    #[inline(always)]
    unsafe fn multiply_word<
        D: Arithmetic,
        const ROWS: usize,
        const VECTORS: usize,
        const NARROW: bool,
    >(
        &self,
        word: usize,
        sums: &mut [[Words<D>; VECTORS]; ROWS],
    ) {
        let vector_bytes = D::LANES * if NARROW { D::SOURCE_BYTES } else { 4 };
        let mut b = [D::zeros(); VECTORS];
        for (i, b) in b.iter_mut().enumerate() {
            let from = self.panel.add(i * vector_bytes);
            *b = if NARROW { D::load_codes(from.cast()) } else { D::Simd::load_i(from.cast()) };
        }
        for (row, sums) in sums.iter_mut().enumerate() {
            let a = self.row::<D>(row).add(word);
            for (sum, &b) in sums.iter_mut().zip(&b) {
                *sum = if D::SHORT_SUMS {
                    D::dot_short(*sum, D::Simd::splat_i(*a), b)
                } else {
                    D::dot_word(*sum, a, b)
                };
            }
        }
    }

    #[inline(always)]
    pub unsafe fn advance<
        D: Arithmetic,
        const ROWS: usize,
        const VECTORS: usize,
        const NARROW: bool,
        const WORDS: usize,
    >(
        &mut self,
        sums: &mut [[Words<D>; VECTORS]; ROWS],
    ) {
        let vector_bytes = D::LANES * if NARROW { D::SOURCE_BYTES } else { 4 };
        for word in 0..WORDS {
            self.multiply_word::<D, ROWS, VECTORS, NARROW>(word, sums);
            let word_stride =
                if D::INTEGER { D::TILE_VECTORS * vector_bytes } else { self.word_stride };
            self.panel = opaque(self.panel.wrapping_add(word_stride));
            quad::prefetch_far(self.prefetch.start);
            self.prefetch.start = self.prefetch.start.wrapping_add(self.prefetch.step);
        }
        self.a[0] = opaque(self.a[0].add(WORDS));
        if D::ANY_STRIDE && ROWS > HALF {
            self.a[1] = opaque(self.a[1].add(WORDS));
        }
    }
}
