//! Times stochastic rounding with the counter-based generator, and with the TANGO paper's
//! xoshiro256++. Both loops are vectorized by the compiler, so build for this processor:
//! `RUSTFLAGS=-Ctarget-cpu=native cargo run --release --example generators`
use std::array::from_fn;
use std::hint::black_box;
use std::time::Instant;

/// Small enough for the cache, so that the generators show.
const ELEMENTS: usize = 1 << 16;
const TURNS: usize = 2000;
/// Independent xoshiro states, which stay in registers. Each word gives two draws.
const STATES: usize = 16;

type Draws = [u32; 2 * STATES];

/// Core's `randomBits`.
fn counter_based([key0, key1]: [u32; 2]) -> impl FnMut() -> Draws {
    const STRIDE: u32 = 0x9e37_79b9;
    let mut counters: Draws = from_fn(|i| (i as u32).wrapping_mul(STRIDE).wrapping_add(key0));
    move || {
        let mut draws = counters;
        for (x, counter) in draws.iter_mut().zip(&mut counters) {
            *x = (*x ^ *x >> 16).wrapping_mul(0x21f0_aaad) ^ key1;
            *x = (*x ^ *x >> 15).wrapping_mul(0x735a_2d97);
            *x ^= *x >> 15;
            *counter = counter.wrapping_add(STRIDE.wrapping_mul(2 * STATES as u32));
        }
        draws
    }
}

fn xoshiro(key: [u32; 2]) -> impl FnMut() -> Draws {
    let mut seeds = counter_based(key);
    let [mut a, mut b, mut c, mut d]: [[u64; STATES]; 4] = from_fn(|_| {
        let halves = seeds();
        from_fn(|i| u64::from(halves[i]) << 32 | u64::from(halves[STATES + i]))
    });
    move || {
        let words: [u64; STATES] =
            from_fn(|i| a[i].wrapping_add(d[i]).rotate_left(23).wrapping_add(a[i]));
        for i in 0..STATES {
            let (even, odd) = (a[i] ^ c[i], b[i] ^ d[i]);
            (a[i], b[i], c[i], d[i]) =
                (a[i] ^ odd, b[i] ^ even, even ^ b[i] << 17, odd.rotate_left(45));
        }
        from_fn(|lane| (words[lane / 2] >> (lane % 2 * 32)) as u32)
    }
}

/// Gives the nanoseconds for each element, once the results have proved unbiased.
#[inline(never)]
fn round(x: &[f32], rounded: &mut [f32], mut draws: impl FnMut() -> Draws) -> f64 {
    let start = Instant::now();
    for (x, rounded) in
        x.as_chunks::<{ 2 * STATES }>().0.iter().zip(rounded.as_chunks_mut::<{ 2 * STATES }>().0)
    {
        let bits = draws();
        *rounded = from_fn(|i| (x[i] + (bits[i] >> 8) as f32 / 16_777_216.0).floor());
    }
    let elapsed = start.elapsed();
    let bias: f64 = x.iter().zip(rounded).map(|(x, y)| f64::from(*y - x)).sum();
    assert!(bias.abs() < 3.0 * (ELEMENTS as f64).sqrt(), "the rounding is biased by {bias}");
    elapsed.as_secs_f64() * 1e9 / ELEMENTS as f64
}

fn main() {
    let x: Vec<f32> = (0..ELEMENTS).map(|i| 100.0 * (i as f32).sin()).collect();
    let mut rounded = vec![0.0; ELEMENTS];
    let mut times = [Vec::new(), Vec::new()];
    for turn in 0..TURNS as u32 {
        let key = black_box([turn, !turn]);
        times[0].push(round(&x, &mut rounded, counter_based(key)));
        times[1].push(round(&x, &mut rounded, xoshiro(key)));
    }
    for (name, mut times) in ["counter-based", "xoshiro256++"].into_iter().zip(times) {
        times.sort_by(f64::total_cmp);
        println!("{name}: {:.3} ns for each element", times[TURNS / 2]);
    }
}
