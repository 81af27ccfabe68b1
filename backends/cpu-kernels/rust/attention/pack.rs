//! Rearranges rows of a tensor into the words that products read, four words at a time. Sources come
//! from [`Rows::read`](super::head::Rows::read), so reading a little past a row's end is safe.
use super::arithmetic::{GROUP, source_bytes};
use crate::simd::Simd;
use crate::simd::dot::{Dot, Float};
use crate::simd::quad::{self, LINE_BYTES, Quad};
use crate::simd::steps::anchored;

/// Where packed words go. A step is one word along the summed axis, and a group is [`GROUP`]
/// neighbours on the other axis, whose words stay side by side.
#[derive(Clone, Copy)]
pub struct Panel {
    pub start: *mut i32,
    pub group_stride: usize,
    pub step_stride: usize,
}

impl Panel {
    /// Each group's steps follow one another.
    #[inline(always)]
    pub fn by_group(start: *mut i32, steps: usize) -> Self {
        Self { start, group_stride: steps * GROUP, step_stride: GROUP }
    }

    /// Each step's groups follow one another.
    #[inline(always)]
    pub fn by_step(start: *mut i32, width: usize) -> Self {
        Self { start, group_stride: GROUP, step_stride: width }
    }

    #[inline(always)]
    pub fn at(self, group: usize, step: usize) -> *mut i32 {
        self.start.wrapping_add(group * self.group_stride + step * self.step_stride)
    }
}

/// Consecutive rows in memory.
#[derive(Clone, Copy)]
pub struct Source {
    pub start: *const u8,
    pub row_bytes: usize,
    /// A multiple of [`GROUP`].
    pub rows: usize,
}

impl Source {
    #[inline(always)]
    pub fn row(self, row: usize) -> *const u8 {
        self.start.wrapping_add(row * self.row_bytes)
    }

    /// Starts a group of rows on its way into the cache, if there is such a group.
    #[inline(always)]
    pub unsafe fn prefetch(self, group: usize) {
        if group < self.rows / GROUP {
            for at in (0..GROUP * self.row_bytes).step_by(LINE_BYTES) {
                quad::prefetch_far(self.row(group * GROUP).add(at));
            }
        }
    }
}

#[inline(always)]
unsafe fn four_words<D: Dot, const AS_B: bool>(from: *const u8) -> Quad {
    let words = if D::CODES == 2 { quad::load_widened(from) } else { quad::load(from) };
    if AS_B && D::UNSIGNED_B { quad::xor(words, quad::splat(0x80)) } else { words }
}

/// Packs rows that are summed along their length, as queries and keys are, for the operand `b` of
/// a product or else for `a`. It writes whole fours of steps.
pub unsafe fn along_rows<D: Dot, const AS_B: bool>(from: Source, steps: usize, to: Panel) {
    D::Simd::vectorize(
        #[inline(always)]
        move || {
            for group in 0..from.rows / GROUP {
                for four in 0..steps.div_ceil(4) {
                    let first = from.row(group * GROUP).add(4 * four * source_bytes::<D>());
                    let quads = quad::transpose([
                        four_words::<D, AS_B>(first),
                        four_words::<D, AS_B>(first.add(from.row_bytes)),
                        four_words::<D, AS_B>(first.add(2 * from.row_bytes)),
                        four_words::<D, AS_B>(first.add(3 * from.row_bytes)),
                    ]);
                    for (i, &words) in quads.iter().enumerate() {
                        quad::store(to.at(group, 4 * four + i).cast(), words);
                    }
                }
            }
        },
    )
}

/// Transposes f32 rows of `columns` elements, in whole fours, to rows `stride` elements apart.
pub unsafe fn transpose<S: Simd>(from: Source, columns: usize, to: *mut f32, stride: usize) {
    along_rows::<Float<S::Plain>, false>(from, columns, Panel::by_step(to.cast(), stride))
}

/// Transposes to dense `[rows, length]`, and writes nothing else. A ragged one goes through `spare`.
pub unsafe fn transpose_exactly<S: Simd>(
    from: Source,
    [rows, length]: [usize; 2],
    to: *mut f32,
    spare: *mut f32,
) {
    if rows % 4 == 0 && length == from.rows {
        return transpose::<S>(from, rows, to, length);
    }
    transpose::<S>(from, rows, spare, from.rows);
    for row in 0..rows {
        to.add(row * length).copy_from_nonoverlapping(spare.add(row * from.rows), length);
    }
}

/// Packs rows that are summed with one another, as values are. It writes up to 15 columns too many.
pub unsafe fn across_rows<D: Dot>(from: Source, columns: usize, to: Panel) {
    D::Simd::vectorize(
        #[inline(always)]
        move || {
            // One load of a row gives this many groups.
            let groups = D::CODES;
            for step in 0..from.rows / D::CODES {
                for part in 0..columns.div_ceil(groups * GROUP) {
                    let first = from.row(step * D::CODES).add(part * GROUP * source_bytes::<D>());
                    let words = interleave::<D>(first, from.row_bytes);
                    for (i, &four) in words[..groups].iter().enumerate() {
                        quad::store(to.at(part * groups + i, step).cast(), four);
                    }
                }
            }
        },
    )
}

/// Makes a word of each column of `D::CODES` rows. Only as many quads are of use.
#[inline(always)]
unsafe fn interleave<D: Dot>(first: *const u8, row_bytes: usize) -> [Quad; 4] {
    match D::CODES {
        1 => [quad::load(first); 4],
        2 => {
            let [a, b] =
                quad::zip16(quad::load_widened(first), quad::load_widened(first.add(row_bytes)));
            [a, b, a, b]
        }
        _ => {
            let third = first.add(2 * row_bytes);
            let upper = quad::zip8(quad::load(first), quad::load(first.add(row_bytes)));
            let lower = quad::zip8(quad::load(third), quad::load(third.add(row_bytes)));
            let ([a, b], [c, d]) =
                (quad::zip16(upper[0], lower[0]), quad::zip16(upper[1], lower[1]));
            [a, b, c, d]
        }
    }
}

/// Converts rows of f16 to f32, in whole vectors.
pub unsafe fn widen_halves<S: Simd>(from: Source, to: *mut f32) -> Source {
    S::vectorize(
        #[inline(always)]
        move || {
            let (halves, count) = (from.start.cast::<u16>(), from.rows * from.row_bytes / 2);
            let whole = count - count % (4 * S::LANES);
            for at in (0..whole).step_by(4 * S::LANES) {
                let (from, to) = (anchored(halves.add(at)), anchored(to.add(at)).cast_mut());
                for (i, &vector) in S::load_f16_batch(from).iter().enumerate() {
                    S::store(to.add(i * S::LANES), vector);
                }
            }
            for at in (whole..count).step_by(S::LANES) {
                S::store(to.add(at), S::load_f16(halves.add(at)));
            }
        },
    );
    Source { start: to.cast(), row_bytes: 2 * from.row_bytes, rows: from.rows }
}

/// Multiplies each row of `length` floats by its scale.
#[cold]
#[inline(never)]
pub unsafe fn scale_rows(rows: *mut f32, length: usize, scales: &[f32]) {
    let rows = std::slice::from_raw_parts_mut(rows, scales.len() * length);
    for (row, scale) in rows.chunks_exact_mut(length).zip(scales) {
        row.iter_mut().for_each(|value| *value *= scale);
    }
}
