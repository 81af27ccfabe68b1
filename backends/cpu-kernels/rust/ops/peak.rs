use crate::gemm::Arithmetic;
use crate::simd::Simd;
use crate::simd::dot::Float;
use crate::simd::dot::Words;
use crate::{Context, Ptr, Result};

arguments! {
    pub struct Peak {
        pub integer: bool,
        pub lanes: usize,
        pub depth: usize,
        pub a: Ptr<f32>,
        pub b: Ptr<f32>,
        pub sums: Ptr<f32>,
    }
}

pub unsafe fn launch(call: &Peak, context: &mut Context) -> Result {
    #[cfg(target_arch = "x86_64")]
    if call.integer && context.level().0 == crate::level::Kind::Avx2 {
        return run::<crate::gemm::Avx2Clipped, _>(call, context);
    }
    if call.integer {
        at_dot!(context.level(), D => run::<D, _>(call, context))
    } else {
        at_plain_level!(context.level(), S => run::<Float<S>, _>(call, context))
    }
}

unsafe fn run<D: Arithmetic<Simd = S>, S: Simd>(call: &Peak, context: &mut Context) -> Result {
    const TASK_LANES: usize = 48;
    context.parallel::<S>(
        call.lanes / TASK_LANES,
        0,
        #[inline(always)]
        |task, _| {
            for lane in (task * TASK_LANES..(task + 1) * TASK_LANES).step_by(S::LANES) {
                let (a, b) = (S::load(call.a.at(lane)), S::load(call.b.at(lane)));
                let sums =
                    sum::<D>(words::<D, S>(a), D::biased(words::<D, S>(b)), call.depth / D::CODES);
                let sums = if D::INTEGER {
                    let bias = S::splat_i(D::BIAS.wrapping_mul(call.depth as i32));
                    S::to_f32(S::sub_i(sums, S::mul_i(S::round_to_i32(a), bias)))
                } else {
                    S::from_bits(sums)
                };
                S::store(call.sums.at(lane), sums);
            }
        },
    )
}

/// Words whose codes all have the lane's value.
#[inline(always)]
fn words<D: Arithmetic<Simd = S>, S: Simd>(values: S::F) -> S::I {
    if !D::INTEGER {
        return S::to_bits(values);
    }
    let mask = S::splat_i(if D::WIDENS { 0xffff } else { 0xff });
    S::mul_i(S::and(S::round_to_i32(values), mask), S::splat_i(D::ONES))
}

/// Spreads `steps` products over the sums of a tile. Volatile reads keep compilers from seeing
/// that the products are all alike.
#[inline(always)]
unsafe fn sum<D: Arithmetic>(a: Words<D>, b: Words<D>, steps: usize) -> Words<D> {
    let mut held = [b; 4];
    for copy in &mut held[..D::TILE_VECTORS] {
        *copy = (&raw const b).read_volatile();
    }
    let mut sums = [[D::zeros(); 4]; 6];
    // Six rows and their products would fill every last register of AVX2.
    let rows = if D::WIDENS { D::TILE_ROWS.min(5) } else { D::TILE_ROWS };
    let tile = rows * D::TILE_VECTORS;
    for _ in 0..steps / tile {
        for row in &mut sums[..rows] {
            let a = (&raw const a).read_volatile();
            for (sum, &b) in row.iter_mut().zip(&held[..D::TILE_VECTORS]) {
                *sum = D::dot(*sum, a, b);
            }
        }
    }
    let mut total = D::zeros();
    for _ in 0..steps % tile {
        total = D::dot(total, (&raw const a).read_volatile(), b);
    }
    for row in &sums[..rows] {
        for &sum in &row[..D::TILE_VECTORS] {
            total = D::add(total, sum);
        }
    }
    total
}
