//! Reduces the rows of the matrices in a tile. It may read a vector past their end.
use super::{Prefetcher, Values, math};
use crate::stream::Lanes;

choices! {
    pub enum Reduction { Sum, Max, Min }
}

/// Matrices that lie side by side.
#[derive(Clone, Copy)]
pub struct Matrices {
    pub count: usize,
    pub rows: usize,
    pub cols: usize,
}

/// What is reduced. Only the terms of a sum have factors.
#[derive(Clone, Copy)]
pub struct Terms {
    pub values: Values,
    pub factors: Option<Values>,
    pub prefetch: Prefetcher,
}

impl Reduction {
    /// Writes a row for each matrix. If it `continues`, that row is reduced along with them.
    pub unsafe fn fold<S: Lanes>(
        self,
        terms: Terms,
        shape: Matrices,
        y: *mut f32,
        continues: bool,
    ) {
        let Terms { values, factors, prefetch } = terms;
        macro_rules! fold {
            ($kind:ident, $i:ident => $term:expr) => {
                vectorized!(S, {
                    let term = {
                        #[inline(always)]
                        move |$i| $term
                    };
                    Self::$kind.fold_matrices::<S>((term, prefetch), shape, y, continues)
                })
            };
        }
        match (self, factors) {
            (Self::Sum, Some(by)) => fold!(Sum, i => S::mul(values.at::<S>(i), by.at::<S>(i))),
            (Self::Sum, None) => fold!(Sum, i => values.at::<S>(i)),
            (Self::Max, _) => fold!(Max, i => values.at::<S>(i)),
            (Self::Min, _) => fold!(Min, i => values.at::<S>(i)),
        }
    }

    #[inline(always)]
    pub fn identity(self) -> f32 {
        match self {
            Self::Sum => 0.0,
            Self::Max => f32::NEG_INFINITY,
            Self::Min => f32::INFINITY,
        }
    }

    #[inline(always)]
    pub fn join_numbers(self, a: f64, b: f64) -> f64 {
        match self {
            Self::Sum => a + b,
            Self::Max if b > a || b.is_nan() => b,
            Self::Min if b < a || b.is_nan() => b,
            _ => a,
        }
    }

    #[inline(always)]
    fn join<S: Lanes>(self, a: S::F, b: S::F) -> S::F {
        match self {
            Self::Sum => S::add(a, b),
            Self::Max => math::max::<S>(a, b),
            Self::Min => math::min::<S>(a, b),
        }
    }

    #[inline(always)]
    fn join_lanes<S: Lanes>(self, a: S::F) -> f32 {
        let infinity = S::to_bits(S::splat(f32::INFINITY));
        match self {
            Self::Sum => S::reduce_sum(a),
            _ if S::any(S::lt_i(infinity, S::magnitude(a))) => f32::NAN,
            Self::Max => S::reduce_max(a),
            Self::Min => S::reduce_min(a),
        }
    }

    /// Joins `count` vectors of terms that are `stride` elements apart to `total`.
    #[inline(always)]
    fn join_vectors<S: Lanes>(
        self,
        mut total: S::F,
        (term, prefetch): (impl Fn(usize) -> S::F, &mut Prefetcher),
        (mut at, count, stride): (usize, usize, usize),
    ) -> S::F {
        for _ in 0..count / 4 {
            prefetch.fetch::<S>();
            let [a, b, c, d] = each_vector!(k => term(at + k * stride));
            let four = self.join::<S>(self.join::<S>(a, b), self.join::<S>(c, d));
            (total, at) = (self.join::<S>(total, four), at + 4 * stride);
        }
        for i in 0..count % 4 {
            total = self.join::<S>(total, term(at + i * stride));
        }
        total
    }

    #[inline(always)]
    unsafe fn fold_matrices<S: Lanes>(
        self,
        (term, mut prefetch): (impl Fn(usize) -> S::F + Copy, Prefetcher),
        Matrices { count, rows, cols }: Matrices,
        y: *mut f32,
        continues: bool,
    ) {
        if cols > 1 {
            for i in 0..count {
                let matrix = (i * rows * cols, rows, cols);
                self.fold_columns::<S>((term, &mut prefetch), matrix, y.add(i * cols), continues);
            }
            return;
        }
        let whole = (rows - 1) / S::LANES;
        let in_last = S::first_lanes(rows - whole * S::LANES);
        for i in 0..count {
            let (first, y) = (i * rows, y.add(i));
            let last =
                S::select(in_last, term(first + whole * S::LANES), S::splat(self.identity()));
            let lanes =
                self.join_vectors::<S>(last, (term, &mut prefetch), (first, whole, S::LANES));
            let total = self.join_lanes::<S>(lanes);
            *y =
                if continues { self.join_numbers((*y).into(), total.into()) as f32 } else { total };
        }
    }

    #[inline(always)]
    unsafe fn fold_columns<S: Lanes>(
        self,
        (term, prefetch): (impl Fn(usize) -> S::F + Copy, &mut Prefetcher),
        (first, rows, cols): (usize, usize, usize),
        y: *mut f32,
        continues: bool,
    ) {
        let mut col = 0;
        while col + S::BATCH <= cols {
            prefetch.fetch::<S>();
            let mut totals = each_vector!(k => term(first + col + k * S::LANES));
            for row in 1..rows {
                prefetch.fetch::<S>();
                let at = first + row * cols + col;
                totals = each_vector!(k => self.join::<S>(totals[k], term(at + k * S::LANES)));
            }
            if continues {
                let before = S::load_batch(y.add(col));
                totals = each_vector!(k => self.join::<S>(before[k], totals[k]));
            }
            S::store_batch(y.add(col), totals);
            col += S::BATCH;
        }
        while col < cols {
            let (at, y, lanes) = (first + col, y.add(col), cols - col);
            let mut total = self.join_vectors::<S>(
                term(at),
                (term, &mut *prefetch),
                (at + cols, rows - 1, cols),
            );
            if continues {
                total = self.join::<S>(S::load_first(y, lanes), total);
            }
            S::store_first(y, total, lanes);
            col += S::LANES;
        }
    }
}
