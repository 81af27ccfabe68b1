//! The scores of a few rows. Keys are read in the order in which they lie, each once for up to four
//! rows: a processor foresees that stream by itself, which WebAssembly depends on.
use super::arithmetic::{GROUP, is_float, sign_flip, source_bytes};
use super::narrow::Row;
use super::pack::Source;
use crate::simd::Simd;
use crate::simd::dot::Dot;
use crate::simd::steps::anchored;

impl Row {
    /// `codes` are whole vectors, filled up with zeros.
    pub unsafe fn set_query<S: Simd, D: Dot<Simd = S>>(&mut self, codes: *const u8, dim: usize) {
        S::vectorize(
            #[inline(always)]
            move || {
                let mut excess = S::splat_i(0);
                for word in (0..dim.div_ceil(D::CODES)).step_by(S::LANES) {
                    let words = D::load_codes(codes.add(word * source_bytes::<D>()).cast());
                    S::store_i(self.query.add(word), words);
                    if D::UNSIGNED_B {
                        excess = D::dot(excess, words, S::splat_i(sign_flip::<D>()));
                    }
                }
                self.excess = S::reduce_sum_i(excess);
            },
        )
    }
}

/// Writes each row's unscaled score of each key, and fetches as many `upcoming` rows meanwhile.
pub unsafe fn score<S: Simd, D: Dot<Simd = S>>(rows: &[Row], keys: Source, upcoming: [Source; 2]) {
    S::vectorize(
        #[inline(always)]
        move || {
            for group in 0..keys.rows / GROUP {
                upcoming.iter().for_each(|rows| rows.prefetch(group));
                let (fours, rest) = rows.as_chunks::<4>();
                let (pairs, last) = rest.as_chunks::<2>();
                for four in fours {
                    score_group::<S, D, 4>(four, keys, group);
                }
                for pair in pairs {
                    score_group::<S, D, 2>(pair, keys, group);
                }
                for row in last {
                    score_group::<S, D, 1>(std::array::from_ref(row), keys, group);
                }
            }
        },
    )
}

#[inline(always)]
unsafe fn score_group<S: Simd, D: Dot<Simd = S>, const ROWS: usize>(
    rows: &[Row; ROWS],
    keys: Source,
    group: usize,
) {
    let vector_bytes = S::LANES * source_bytes::<D>();
    let (vectors, tail) = (keys.row_bytes / vector_bytes, keys.row_bytes % vector_bytes);
    let queries = rows.each_ref().map(|row| row.query.cast_const());
    for key in group * GROUP..(group + 1) * GROUP {
        // Floats need two sums, as one would wait on itself.
        let [mut sums, mut others] = [[S::splat_i(0); ROWS]; 2];
        let mut vector = 0;
        while vector + 2 <= vectors {
            let codes = anchored(keys.row(key).add(vector * vector_bytes));
            let queries = queries.map(|query| anchored(query.add(vector * S::LANES)));
            add_products::<S, D, ROWS>(&mut sums, queries, 0, D::load_codes(codes.cast()));
            let second = if is_float::<D>() { &mut others } else { &mut sums };
            add_products::<S, D, ROWS>(
                second,
                queries,
                1,
                D::load_codes(codes.add(vector_bytes).cast()),
            );
            vector += 2;
        }
        if vector < vectors {
            let words = D::load_codes(keys.row(key).add(vector * vector_bytes).cast());
            add_products::<S, D, ROWS>(&mut sums, queries, vector, words);
        }
        if tail > 0 {
            // It runs into the next key. The query's zeros cancel codes, but not NaN.
            let mut words = D::load_codes(keys.row(key).add(vectors * vector_bytes).cast());
            if is_float::<D>() {
                words = S::select_i(S::first_lanes(tail / 4), words, S::splat_i(0));
            }
            add_products::<S, D, ROWS>(&mut sums, queries, vectors, words);
        }
        for (i, row) in rows.iter().enumerate() {
            *row.scores.add(key) = if is_float::<D>() {
                S::reduce_sum(S::add(S::from_bits(sums[i]), S::from_bits(others[i])))
            } else {
                S::reduce_sum_i(sums[i]).wrapping_sub(row.excess) as f32
            };
        }
    }
}

#[inline(always)]
unsafe fn add_products<S: Simd, D: Dot<Simd = S>, const ROWS: usize>(
    sums: &mut [S::I; ROWS],
    queries: [*const i32; ROWS],
    vector: usize,
    key: S::I,
) {
    let key = S::xor(key, S::splat_i(sign_flip::<D>()));
    for (sum, query) in sums.iter_mut().zip(queries) {
        *sum = D::dot(*sum, S::load_i(query.add(vector * S::LANES)), key);
    }
}
