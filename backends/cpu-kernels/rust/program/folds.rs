//! Reduces the rows of the matrices in a tile. It may read a vector past their end.
use super::math;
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

impl Reduction {
    /// Writes a row for each matrix. If it `continues`, that row is reduced along with them.
    pub unsafe fn fold<S: Lanes>(
        self,
        x: *const f32,
        shape: Matrices,
        y: *mut f32,
        continues: bool,
    ) {
        match self {
            Self::Sum => vectorized!(S, Self::Sum.fold_matrices::<S>(x, shape, y, continues)),
            Self::Max => vectorized!(S, Self::Max.fold_matrices::<S>(x, shape, y, continues)),
            Self::Min => vectorized!(S, Self::Min.fold_matrices::<S>(x, shape, y, continues)),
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

    /// Joins `count` vectors that are `stride` elements apart to `total`.
    #[inline(always)]
    unsafe fn join_vectors<S: Lanes>(
        self,
        mut total: S::F,
        mut x: *const f32,
        count: usize,
        stride: usize,
    ) -> S::F {
        for _ in 0..count / 4 {
            let [a, b, c, d] = each_vector!(k => S::load(x.add(k * stride)));
            let four = self.join::<S>(self.join::<S>(a, b), self.join::<S>(c, d));
            (total, x) = (self.join::<S>(total, four), x.wrapping_add(4 * stride));
        }
        for i in 0..count % 4 {
            total = self.join::<S>(total, S::load(x.add(i * stride)));
        }
        total
    }

    #[inline(always)]
    unsafe fn fold_matrices<S: Lanes>(
        self,
        x: *const f32,
        Matrices { count, rows, cols }: Matrices,
        y: *mut f32,
        continues: bool,
    ) {
        if cols > 1 {
            for i in 0..count {
                self.fold_columns::<S>(
                    x.add(i * rows * cols),
                    rows,
                    cols,
                    y.add(i * cols),
                    continues,
                );
            }
            return;
        }
        let whole = (rows - 1) / S::LANES;
        let in_last = S::first_lanes(rows - whole * S::LANES);
        for i in 0..count {
            let (x, y) = (x.add(i * rows), y.add(i));
            let last =
                S::select(in_last, S::load(x.add(whole * S::LANES)), S::splat(self.identity()));
            let total = self.join_lanes::<S>(self.join_vectors::<S>(last, x, whole, S::LANES));
            *y =
                if continues { self.join_numbers((*y).into(), total.into()) as f32 } else { total };
        }
    }

    #[inline(always)]
    unsafe fn fold_columns<S: Lanes>(
        self,
        x: *const f32,
        rows: usize,
        cols: usize,
        y: *mut f32,
        continues: bool,
    ) {
        let mut col = 0;
        while col + S::BATCH <= cols {
            let mut totals = S::load_batch(x.add(col));
            for row in 1..rows {
                let next = S::load_batch(x.add(row * cols + col));
                totals = each_vector!(k => self.join::<S>(totals[k], next[k]));
            }
            if continues {
                let before = S::load_batch(y.add(col));
                totals = each_vector!(k => self.join::<S>(before[k], totals[k]));
            }
            S::store_batch(y.add(col), totals);
            col += S::BATCH;
        }
        while col < cols {
            let (x, y, lanes) = (x.add(col), y.add(col), cols - col);
            let mut total =
                self.join_vectors::<S>(S::load(x), x.wrapping_add(cols), rows - 1, cols);
            if continues {
                total = self.join::<S>(S::load_first(y, lanes), total);
            }
            S::store_first(y, total, lanes);
            col += S::LANES;
        }
    }
}
