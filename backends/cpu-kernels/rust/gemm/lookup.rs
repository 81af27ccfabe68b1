//! Narrow codes times bits on AVX-512, by looking sums up. Four codes of a have 16 subset sums, which
//! fit a byte, and four bits of b pick one. A vector holds the sums of 16 codes, so one permutation
//! does the work of four byte products.
use super::arithmetic::Arithmetic;
use super::finish::{ColumnTerms, Patch, finish};
use super::narrow::Avx512Bits;
use super::pack::{Panels, ROW_GROUP, Rows, pack_b, pack_rows, sum_panels};
use super::quad;
use super::window::Span;
use crate::ops::gemm::{Gemm, Layout};
use crate::simd::dot::Vnni512;
use crate::simd::x86::*;
use crate::simd::{Avx512 as S, Simd};
use crate::{Context, Result};
use std::array::from_fn;

/// How b is packed: four bits in each byte.
type Bits = Avx512Bits<4>;

const WORD_CODES: usize = 16;
const VECTORS: usize = Bits::TILE_VECTORS;
/// The tables of a strip take half of the first-level cache.
const STRIP: usize = 4;
const WORDS: usize = 64;
const DEPTH: usize = WORDS * WORD_CODES;
const MOST_COLUMNS: usize = 1024;
const MOST_ROWS: usize = 512;
/// Rows of a that are unpacked together. A transposed a is read in runs of this length.
const CHUNK: usize = 4 * ROW_GROUP;
const ROW_STRIDE: usize = DEPTH / 4 + 16;
/// Multiply-adds that are worth handing to another thread.
const TASK_COST: usize = 8 << 20;

type Tables = [[__m512i; STRIP]; WORDS];

#[repr(C)]
struct Room {
    tables: Tables,
    panels: [[__m512i; WORDS * VECTORS + 1]; MOST_COLUMNS / Bits::TILE_COLUMNS],
    a_words: [i32; CHUNK * ROW_STRIDE],
    a_sums: [i32; MOST_ROWS],
    b_sums: [i32; MOST_COLUMNS],
    terms: [f32; ColumnTerms::LISTS * MOST_COLUMNS],
    /// A chunk of a is more than [`pack_b`] ever unpacks.
    staging: [u8; (CHUNK + 1) * DEPTH],
}

/// Smaller products would not repay their tables, and a longer axis could overflow.
pub fn suits(&Gemm { m, n, k, a, b, .. }: &Gemm) -> bool {
    let narrow = matches!(a.bits, 2 | 4) && b.bits == 1 && b.layout != Layout::Prepacked;
    narrow && m >= STRIP && n >= Bits::TILE_COLUMNS && (64..1 << 24).contains(&k)
}

pub unsafe fn multiply(call: &Gemm, context: &mut Context) -> Result {
    let Gemm { batch, m, n, k, .. } = *call;
    let feeders = (m.saturating_mul(n).saturating_mul(k) / TASK_COST)
        .clamp(1, context.threads().div_ceil(batch));
    let across = n.div_ceil(MOST_COLUMNS);
    let rows =
        m.div_ceil(m.div_ceil(MOST_ROWS).max(feeders.div_ceil(across))).next_multiple_of(ROW_GROUP);
    let columns = n.div_ceil(across).next_multiple_of(Bits::TILE_COLUMNS);
    let (down, across) = (m.div_ceil(rows), n.div_ceil(columns));
    context.parallel::<S>(batch * down * across, size_of::<Room>() as u64, |index, worker| {
        let block = Block {
            call,
            matrix: index / (down * across),
            rows: Span::first(m).piece(index / across % down, rows),
            columns: Span::first(n).piece(index % across, columns),
        };
        for depth in Span::first(k).pieces(DEPTH) {
            block.add(depth, &mut *worker.scratch.cast().at(0));
        }
    })
}

struct Block<'a> {
    call: &'a Gemm,
    matrix: usize,
    rows: Span,
    columns: Span,
}

impl Block<'_> {
    /// Adds the sums over a part of the axis, and after the last part makes results of them.
    unsafe fn add(&self, depth: Span, room: &mut Room) {
        let Self { call, matrix, rows, columns } = *self;
        // The zeros after a row of a make a table of zeros, which completes the last pair.
        let words = depth.length.div_ceil(WORD_CODES).next_multiple_of(2);
        let continues = depth.start > 0;
        let (panels, terms) = self.prepare_b(depth, room);
        for chunk in rows.pieces(CHUNK) {
            let sums = room.a_sums.as_mut_ptr().add(chunk.start - rows.start);
            let a = Rows { words: room.a_words.as_mut_ptr(), stride: ROW_STRIDE, sums };
            let window =
                call.left().window::<Vnni512>(matrix, chunk, depth, room.staging.as_mut_ptr());
            pack_rows::<Vnni512>(&window, a, continues);
            for strip in chunk.pieces(STRIP) {
                let a = a.skip(strip.start - chunk.start);
                let rows = Span { start: matrix * call.m + strip.start, ..strip };
                tabulate(a, strip.length, &mut room.tables[..words]);
                for (index, part) in columns.pieces(Bits::TILE_COLUMNS).enumerate() {
                    let panel = panels.start.add(index * panels.stride).cast();
                    add_tile(call, &room.tables[..words], panel, (rows, part), continues);
                }
                if depth.end() == call.k && !call.integer_result {
                    let sums = call.c.at(0).cast();
                    let patch =
                        Patch { sums, rows, columns, a_sums: a.sums, terms, accumulate: false };
                    finish::<Bits, S>(call, &patch);
                }
            }
        }
    }

    unsafe fn prepare_b(&self, depth: Span, room: &mut Room) -> (Panels, ColumnTerms) {
        let Self { call, matrix, columns, .. } = *self;
        let panels =
            Panels { start: room.panels.as_mut_ptr().cast(), stride: size_of_val(&room.panels[0]) };
        let bytes =
            Span { start: Bits::depth_of(depth.start), length: Bits::depth_of(depth.length) };
        pack_b::<Bits>(&call.right(), matrix, (columns, bytes), room.staging.as_mut_ptr(), panels);
        let b_sums = (!call.a.offsets.is_null()).then_some(room.b_sums.as_mut_ptr());
        if let Some(sums) = b_sums {
            sum_panels::<Bits>(
                panels,
                columns.length,
                bytes.length.div_ceil(4),
                sums,
                depth.start > 0,
            );
        }
        let terms = ColumnTerms::new(room.terms.as_mut_ptr(), MOST_COLUMNS);
        let columns = Span { start: matrix * call.n + columns.start, ..columns };
        S::vectorize(
            #[inline(always)]
            || terms.fill::<S>(&call.b, columns, call.k, b_sums.map(|sums| sums.cast_const())),
        );
        (panels, terms)
    }
}

/// Byte `16 g + e` of a table is minus the sum of the codes `4 g + i` whose bit `i` is set in `e`.
unsafe fn tabulate(a: Rows, rows: usize, tables: &mut [[__m512i; STRIP]]) {
    const PICKS: [[u8; 64]; 4] = {
        const NOTHING: u8 = 0x80;
        let (mut picks, mut place) = ([[NOTHING; 64]; 4], 0);
        while place < 256 {
            let (bit, byte) = (place / 64, place % 64);
            if byte >> bit & 1 == 1 {
                picks[bit][byte] = (byte / 16 * 4 + bit) as u8;
            }
            place += 1;
        }
        picks
    };
    S::vectorize(
        #[inline(always)]
        || {
            for (word, tables) in tables.iter_mut().enumerate() {
                for (row, table) in tables.iter_mut().enumerate() {
                    let codes = a.skip(row.min(rows - 1)).words.add(4 * word);
                    let codes = _mm512_broadcast_i32x4(_mm_loadu_si128(codes.cast()));
                    let mut sums = S::splat_i(0);
                    for picks in &PICKS {
                        sums = _mm512_sub_epi8(
                            sums,
                            _mm512_shuffle_epi8(codes, S::load_i(picks.as_ptr().cast())),
                        );
                    }
                    *table = sums;
                }
            }
        },
    )
}

/// `rows` count through the batch. It works out a whole tile, and stores the part that exists.
unsafe fn add_tile(
    call: &Gemm,
    tables: &[[__m512i; STRIP]],
    mut panel: *const __m512i,
    (rows, columns): (Span, Span),
    continues: bool,
) {
    S::vectorize(
        #[inline(always)]
        move || {
            let place = |row: usize, vector: usize| {
                call.c.at((rows.start + row) * call.n + columns.start + vector * S::LANES)
            };
            for row in 0..STRIP {
                (0..VECTORS).for_each(|vector| quad::prefetch(place(row, vector).cast()));
            }
            let (groups, ones) = (S::splat_i(0x3020_1000), S::splat_i(0x0101_0101));
            let mut sums = [[S::splat_i(0); VECTORS]; STRIP];
            // Two words are added up as bytes, on pipes that are otherwise idle.
            for [first, second] in tables.as_chunks::<2>().0 {
                for vector in 0..VECTORS {
                    let early = S::or(*panel.add(vector), groups);
                    let late = S::or(*panel.add(VECTORS + vector), groups);
                    for (row, sums) in sums.iter_mut().enumerate() {
                        let pair = _mm512_add_epi8(
                            _mm512_permutexvar_epi8(early, first[row]),
                            _mm512_permutexvar_epi8(late, second[row]),
                        );
                        sums[vector] = _mm512_dpbusd_epi32(sums[vector], ones, pair);
                    }
                }
                panel = panel.add(2 * VECTORS);
            }
            let lanes: [usize; VECTORS] =
                from_fn(|vector| columns.length.saturating_sub(vector * S::LANES));
            for (row, sums) in sums.iter().enumerate() {
                for (vector, sum) in sums.iter().enumerate() {
                    if row < rows.length && lanes[vector] > 0 {
                        let (to, lanes) = (place(row, vector), lanes[vector].min(S::LANES));
                        let before = if continues { S::load_partial(to, lanes) } else { S::zero() };
                        S::store_partial(
                            to,
                            S::from_bits(S::add_i(S::to_bits(before), *sum)),
                            lanes,
                        );
                    }
                }
            }
        },
    )
}
