//! Every method of `Simd` against scalar arithmetic, at each level that this build can run.
use super::{MAX_LANES, Simd};
use crate::Level;
use std::array::from_fn;

const A: [f32; MAX_LANES] =
    [0.5, -1.5, 2.5, -0.25, 3.0, 100.0, -7.75, 0.0, 9.5, -2.0, 6.25, 1.0, -64.0, 8.0, 0.75, 5.5];
const B: [f32; MAX_LANES] =
    [2.0, -1.5, 1.0, 4.0, -8.0, 0.5, 3.0, 1.0, 9.5, -3.0, 7.0, -1.0, 2.0, 16.0, 0.25, -5.0];

macro_rules! at_each_level {
    ($check:ident) => {
        for (_, level) in Level::supported() {
            at_level!(level, S => unsafe { $check::<S>() });
        }
    };
}

#[track_caller]
unsafe fn expect<S: Simd>(actual: S::F, lane: impl Fn(usize) -> f32) {
    let mut lanes = [0.0; MAX_LANES];
    S::store(lanes.as_mut_ptr(), actual);
    assert_eq!(lanes[..S::LANES], from_fn::<_, MAX_LANES, _>(lane)[..S::LANES]);
}

#[track_caller]
unsafe fn expect_i<S: Simd>(actual: S::I, lane: impl Fn(usize) -> i32) {
    let mut lanes = [0; MAX_LANES];
    S::store_i(lanes.as_mut_ptr(), actual);
    assert_eq!(lanes[..S::LANES], from_fn::<_, MAX_LANES, _>(lane)[..S::LANES]);
}

#[test]
fn floats() {
    unsafe fn check<S: Simd>() {
        let (a, b) = (S::load(A.as_ptr()), S::load(B.as_ptr()));
        expect::<S>(S::div(S::sub(a, b), S::add(b, b)), |i| (A[i] - B[i]) / (2.0 * B[i]));
        expect::<S>(S::mul_add(a, b, a), |i| A[i] * B[i] + A[i]);
        expect::<S>(S::neg_mul_add(a, b, a), |i| A[i] - A[i] * B[i]);
        expect::<S>(S::sqrt(S::abs(S::mul(a, b))), |i| (A[i] * B[i]).abs().sqrt());
        expect::<S>(S::round(a), |i| A[i].round_ties_even());
        expect::<S>(S::floor(a), |i| A[i].floor());
        expect::<S>(S::min(a, b), |i| A[i].min(B[i]));
        expect::<S>(S::max(a, b), |i| A[i].max(B[i]));
        expect::<S>(S::select(S::lt(a, b), a, S::zero()), |i| A[i] * f32::from(A[i] < B[i]));
        expect::<S>(S::select(S::le(a, b), a, S::zero()), |i| A[i] * f32::from(A[i] <= B[i]));
        expect_i::<S>(S::round_to_i32(a), |i| A[i].round_ties_even() as i32);
        expect_i::<S>(S::trunc_to_i32(a), |i| A[i] as i32);
        assert!(S::any(S::eq(a, b)) && !S::any(S::le(a, S::splat(f32::NAN))));
        let backwards = S::sub_i(S::splat_i(S::LANES as i32 - 1), S::lane_indices());
        expect::<S>(S::permute(a, backwards), |i| A[S::LANES - 1 - i % S::LANES]);
        let lanes = || A[..S::LANES].iter().copied();
        assert_eq!(S::reduce_sum(a), lanes().sum());
        assert_eq!(Some(S::reduce_min(a)), lanes().reduce(f32::min));
        assert_eq!(Some(S::reduce_max(a)), lanes().reduce(f32::max));
    }
    at_each_level!(check);
}

#[test]
fn integers() {
    unsafe fn check<S: Simd>() {
        let [x, y] = [A, B].map(|lanes| lanes.map(|lane| (lane * 1000.0) as i32));
        let (a, b) = (S::load_i(x.as_ptr()), S::load_i(y.as_ptr()));
        expect_i::<S>(S::mul_i(S::add_i(a, b), S::sub_i(a, b)), |i| {
            (x[i] + y[i]).wrapping_mul(x[i] - y[i])
        });
        expect_i::<S>(S::xor(S::and(a, b), S::or(a, b)), |i| x[i] ^ y[i]);
        expect_i::<S>(S::sub_i(S::max_i(a, b), S::min_i(a, b)), |i| (x[i] - y[i]).abs());
        expect_i::<S>(S::shl(a, 5), |i| x[i] << 5);
        expect_i::<S>(S::shr(a, 5), |i| (x[i] as u32 >> 5) as i32);
        expect_i::<S>(S::sar(a, 5), |i| x[i] >> 5);
        expect_i::<S>(S::select_i(S::lt_i(a, b), a, b), |i| x[i].min(y[i]));
        expect_i::<S>(S::select_i(S::eq_i(a, b), a, S::splat_i(0)), |i| {
            x[i] * i32::from(x[i] == y[i])
        });
        expect::<S>(S::from_bits(S::to_bits(S::to_f32(a))), |i| x[i] as f32);
        for (parity, half) in S::deinterleave(a, b).into_iter().enumerate() {
            expect_i::<S>(half, |i| [x, y][2 * i / S::LANES % 2][(2 * i + parity) % S::LANES]);
        }
        assert_eq!(S::reduce_sum_i(a), x[..S::LANES].iter().sum());
        assert_eq!(Some(&S::reduce_max_i(a)), x[..S::LANES].iter().max());
    }
    at_each_level!(check);
}

#[test]
fn narrow_elements_survive_a_round_trip_and_touch_nothing_else() {
    unsafe fn copy<S: Simd, T: Copy + Default + PartialEq + std::fmt::Debug>(
        element: impl Fn(usize) -> T,
        through_vector: impl Fn(*const T, *mut T),
    ) {
        let from: [T; MAX_LANES] = from_fn(element);
        let mut to = [T::default(); MAX_LANES + 1];
        through_vector(from.as_ptr(), to.as_mut_ptr());
        assert_eq!(to, from_fn(|i| if i < S::LANES { from[i] } else { T::default() }));
    }
    unsafe fn check<S: Simd>() {
        copy::<S, _>(|i| (i * 77 + 128) as i8, |from, to| S::store_i8(to, S::load_i8(from)));
        copy::<S, _>(|i| (i * 77 + 255) as u8, |from, to| S::store_u8(to, S::load_u8(from)));
        copy::<S, _>(|i| !(i as u16 * 4001), |from, to| S::store_u16(to, S::load_u16(from)));
        copy::<S, _>(|i| i as u16 * 4200 + 1, |from, to| S::store_f16(to, S::load_f16(from)));
        expect_i::<S>(S::load_i8([-2; MAX_LANES].as_ptr()), |_| -2);
        expect::<S>(S::load_f16([0xc100; MAX_LANES].as_ptr()), |_| -2.5);
    }
    at_each_level!(check);
}

#[test]
fn partial_loads_and_stores_stop_at_their_count() {
    unsafe fn check<S: Simd>() {
        for count in 0..=S::LANES {
            let expected = |i| if i < count { B[i] } else { 0.0 };
            expect::<S>(S::load_partial(B.as_ptr(), count), expected);
            let mut stored = [0.0; MAX_LANES];
            S::store_partial(stored.as_mut_ptr(), S::load(B.as_ptr()), count);
            assert_eq!(stored, from_fn(expected));
        }
    }
    at_each_level!(check);
}
