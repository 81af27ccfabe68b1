//! f16 for WebAssembly, which has no such type. Nothing here does arithmetic on f32 subnormals that
//! its input lacks, as that is slow on some processors.
use super::wasm::*;

const EXPONENT: i32 = 0x7f80_0000;
const MANTISSA: i32 = 0x007f_ffff;
/// The difference between the exponent biases of f32 and f16.
const REBIAS: i32 = 127 - 15;
/// The bits of mantissa that f16 lacks.
const DROPPED: u32 = 13;

/// From the low half of each lane.
#[inline(always)]
pub fn widen_four(halves: v128) -> v128 {
    let magnitude = v128_and(halves, i32x4_splat(0x7fff));
    let non_finite = i32x4_gt(magnitude, i32x4_splat(0x7bff));
    let rebiased = i32x4_add(i32x4_shl(magnitude, DROPPED), i32x4_splat(REBIAS << 23));
    let normal = v128_or(rebiased, v128_and(non_finite, i32x4_splat(EXPONENT)));
    let subnormal = f32x4_mul(f32x4_convert_i32x4(magnitude), f32x4_splat(1.0 / 16_777_216.0));
    let value = v128_bitselect(subnormal, normal, i32x4_lt(magnitude, i32x4_splat(0x400)));
    v128_or(value, i32x4_shl(v128_xor(halves, magnitude), 16))
}

/// Normal values, which are nearly all, are widened eight at a time in their own lanes.
#[inline(always)]
pub fn widen_sixteen(halves: [v128; 2]) -> [v128; 4] {
    // Zero where the exponent is all zeros or all ones.
    let [first, second] =
        halves.map(|h| v128_and(i16x8_add(h, i16x8_splat(0x400)), i16x8_splat(0x7800)));
    let [[a, b], [c, d]] = halves.map(|h| {
        let fields = v128_and(i16x8_shr(h, 16 - DROPPED), u16x8_splat(0x8fff));
        let high = i16x8_add(fields, i16x8_splat((REBIAS << 7) as i16));
        unsafe { super::quad::zip16(i16x8_shl(h, DROPPED), high) }
    });
    if !i16x8_all_true(u16x8_min(first, second)) {
        let [[a, b], [c, d]] =
            halves.map(|h| [u32x4_extend_low_u16x8(h), u32x4_extend_high_u16x8(h)]);
        return [widen_four(a), widen_four(b), widen_four(c), widen_four(d)];
    }
    [a, b, c, d]
}

/// The f16 of each magnitude. That of NaN is too large for 16 bits, and saturates to a NaN.
#[inline(always)]
fn narrow_magnitudes(a: v128) -> v128 {
    let magnitude = f32x4_pmin(v128_and(a, i32x4_splat(opaque(i32::MAX))), f32x4_splat(65_536.0));
    let least_normal = i32x4_splat((REBIAS + 1) << 23);
    let power = i32x4_max(v128_and(magnitude, i32x4_splat(EXPONENT)), least_normal);
    // The spacing of f32 at this sum is that of f16 at the magnitude, so it rounds as they do.
    let sum = f32x4_add(magnitude, f32x4_mul(power, f32x4_splat((1 << DROPPED) as f32)));
    i32x4_add(
        v128_and(sum, i32x4_splat(MANTISSA)),
        u32x4_shr(i32x4_sub(power, least_normal), DROPPED),
    )
}

#[inline(always)]
pub fn narrow_eight(a: v128, b: v128) -> v128 {
    let signs = v128_and(i16x8_narrow_i32x4(a, b), i16x8_splat(i16::MIN));
    v128_or(i16x8_narrow_i32x4(narrow_magnitudes(a), narrow_magnitudes(b)), signs)
}
