//! A row is read from memory once, and each logit takes one exponential.
use crate::program::math::exp;
use crate::stream::{
    Lanes, MAX_BATCH, Order, TILE, batches, in_parallel, pieces, sum_of, task_length,
};
use crate::{Context, Ptr, Result};

arguments! {
    pub struct CrossEntropy {
        pub rows: usize,
        pub classes: usize,
        pub gradient: bool,
        pub x: Ptr<f32>,
        pub labels: Ptr<f32>,
        pub losses: Ptr<f32>,
    }
}

pub unsafe fn launch(call: &CrossEntropy, context: &mut Context) -> Result {
    at_plain_level!(context.level(), S => run::<S>(call, context))
}

unsafe fn run<S: Lanes>(call: &CrossEntropy, context: &mut Context) -> Result {
    let CrossEntropy { rows, classes, .. } = *call;
    let tasks = (rows, task_length(context, rows * classes).div_ceil(classes));
    in_parallel::<S, ()>(context, tasks, Order::Forward, |rows, (), _| {
        rows.for_each(|row| call.score::<S>(row));
    })
}

impl CrossEntropy {
    unsafe fn score<S: Lanes>(self, row: usize) {
        let Self { classes, gradient, .. } = self;
        let (x, label) = (self.x.at(row * classes), *self.labels.at(row));
        let (whole, rest) = (classes - classes % S::BATCH, classes % S::BATCH);
        // The ragged end is padded with logits that have no weight.
        let mut last = [f32::NEG_INFINITY; MAX_BATCH];
        let last = last.as_mut_ptr();
        last.copy_from_nonoverlapping(x.add(whole), rest);
        let parts = [(x, whole), (last, rest)];
        let most = maximum::<S>(parts[0]).max(maximum::<S>(parts[1]));
        let class = Some(label as usize).filter(|&class| class < classes && class as f32 == label);
        let picked = class.map_or(f32::NAN, |class| *x.add(class) - most);
        let next = x.wrapping_add(classes);
        let total: f64 = parts.iter().map(|&part| sum_exps::<S>(part, most, gradient, next)).sum();
        let ignored = label < 0.0;
        *self.losses.at(row) = if ignored { 0.0 } else { total.ln() as f32 - picked };
        if gradient {
            let factor = (if ignored { 0.0 } else { 1.0 } / total) as f32;
            parts.iter().for_each(|&part| scale::<S>(part, factor));
            x.add(whole).copy_from_nonoverlapping(last, rest);
            if let Some(class) = class {
                *x.add(class) -= 1.0;
            }
        }
    }
}

/// It may miss a NaN, which the sum then shows.
unsafe fn maximum<S: Lanes>((x, count): (*mut f32, usize)) -> f32 {
    vectorized!(S, {
        let mut most = [S::splat(f32::NEG_INFINITY); 4];
        for i in batches::<S>(count) {
            let values = S::load_batch(x.add(i));
            most = each_vector!(k => S::max(most[k], values[k]));
        }
        S::reduce_max(S::max(S::max(most[0], most[1]), S::max(most[2], most[3])))
    })
}

/// The sum of `exp(x - shift)`. With `keep`, the terms replace `x`. It prefetches `next`.
unsafe fn sum_exps<S: Lanes>(
    (x, count): (*mut f32, usize),
    shift: f32,
    keep: bool,
    next: *const f32,
) -> f64 {
    vectorized!(S, {
        let mut total = 0.0;
        // In one f32 sum, the largest term would swallow a vocabulary of small ones.
        for tile in pieces(0..count, TILE) {
            let mut sums = [S::zero(); 4];
            for i in batches::<S>(tile.len()).map(|i| tile.start + i) {
                S::prefetch_batch(next.wrapping_add(i));
                let values = S::load_batch(x.add(i));
                let terms = exp::<S>(each_vector!(k => S::sub(values[k], S::splat(shift))));
                sums = each_vector!(k => S::add(sums[k], terms[k]));
                if keep {
                    S::store_batch(x.add(i), terms);
                }
            }
            total += f64::from(sum_of::<S>(sums));
        }
        total
    })
}

unsafe fn scale<S: Lanes>((x, count): (*mut f32, usize), factor: f32) {
    vectorized!(S, {
        for i in batches::<S>(count) {
            let values = S::load_batch(x.add(i));
            S::store_batch(x.add(i), each_vector!(k => S::mul(values[k], S::splat(factor))));
        }
    })
}
