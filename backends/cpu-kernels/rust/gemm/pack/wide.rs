//! Packing by whole cache lines, for AVX-512. Its tiles are so quick that 16-byte shuffles would
//! take a good part of a small product.
use crate::gemm::window::first_bytes;
use crate::simd::quad::LINE_BYTES;
use crate::simd::x86::*;
use crate::simd::{Avx512, Simd};

type Line = __m512i;

/// Writes a line, with `bias` added to each byte.
#[inline(always)]
unsafe fn store(to: *mut u8, line: Line, bias: i32) {
    Avx512::store_i(
        to.cast(),
        _mm512_add_epi8(line, Avx512::splat_i(bias.wrapping_mul(0x0101_0101))),
    )
}

/// Transposes 4 x 4 words within each 16 bytes.
#[inline(always)]
unsafe fn transpose_words([a, b, c, d]: [Line; 4]) -> [Line; 4] {
    let (ab, later_ab) = (_mm512_unpacklo_epi32(a, b), _mm512_unpackhi_epi32(a, b));
    let (cd, later_cd) = (_mm512_unpacklo_epi32(c, d), _mm512_unpackhi_epi32(c, d));
    [
        _mm512_unpacklo_epi64(ab, cd),
        _mm512_unpackhi_epi64(ab, cd),
        _mm512_unpacklo_epi64(later_ab, later_cd),
        _mm512_unpackhi_epi64(later_ab, later_cd),
    ]
}

/// Transposes 16 x 16 words. Each side is a first line, and the bytes between lines. Only the first
/// `bytes` of each line count, though all are read: the last word ends in zeros, and no later one is written.
#[inline(always)]
pub unsafe fn transpose_square(
    (from, from_stride): (*const u8, usize),
    (to, to_stride): (*mut u8, usize),
    bias: i32,
    bytes: usize,
) {
    let mask = Avx512::load_i(first_bytes(bytes).cast());
    let mut groups = [[Avx512::splat_i(0); 4]; 4];
    for (group, lines) in groups.iter_mut().enumerate() {
        for (i, line) in lines.iter_mut().enumerate() {
            *line = Avx512::load_i(from.add((4 * group + i) * from_stride).cast());
            if bytes < LINE_BYTES {
                *line = Avx512::and(*line, mask);
            }
        }
        *lines = transpose_words(*lines);
    }
    for word in 0..4 {
        let across = [groups[0][word], groups[1][word], groups[2][word], groups[3][word]];
        for (quad, &line) in Avx512::transpose_quads(across).iter().enumerate() {
            if 4 * (4 * quad + word) < bytes {
                store(to.add((4 * quad + word) * to_stride), line, bias);
            }
        }
    }
}

/// Makes a word for each of 64 columns from four lines of bytes.
#[inline(always)]
pub unsafe fn interleave_bytes((from, stride): (*const u8, usize), to: *mut u8, bias: i32) {
    // Bytes are zipped within each 16, so those first get four columns of each result.
    let mut lines = [Avx512::splat_i(0); 4];
    for (i, line) in lines.iter_mut().enumerate() {
        *line = Avx512::deal_words(Avx512::load_i(from.add(i * stride).cast()));
    }
    for (i, &words) in Avx512::zip_bytes(lines).iter().enumerate() {
        store(to.add(64 * i), words, bias);
    }
}
