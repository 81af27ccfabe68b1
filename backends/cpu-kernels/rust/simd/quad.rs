//! The 16-byte shuffles that packing is made of at every level.
pub use platform::*;

pub const QUAD_BYTES: usize = 16;
pub const LINE_BYTES: usize = 64;

#[inline(always)]
pub unsafe fn load(from: *const u8) -> Quad {
    from.cast::<Quad>().read_unaligned()
}

#[inline(always)]
pub unsafe fn store(to: *mut u8, quad: Quad) {
    to.cast::<Quad>().write_unaligned(quad)
}

#[inline(always)]
pub unsafe fn splat(byte: u8) -> Quad {
    std::mem::transmute([byte; QUAD_BYTES])
}

/// Up to `count` bytes and then zeros. It reads nothing at or past `end`.
#[inline(always)]
pub unsafe fn load_first(from: *const u8, count: usize, end: *const u8) -> Quad {
    static MASKS: [[u8; QUAD_BYTES]; 2] = [[0xff; QUAD_BYTES], [0; QUAD_BYTES]];
    let count = count.min(QUAD_BYTES);
    let available = end.addr().saturating_sub(from.addr());
    if available >= QUAD_BYTES {
        return and(load(from), load(MASKS.as_ptr().cast::<u8>().add(QUAD_BYTES - count)));
    }
    load_bytewise(from, count.min(available))
}

#[cold]
unsafe fn load_bytewise(from: *const u8, count: usize) -> Quad {
    std::mem::transmute((0..count).rev().fold(0u128, |bytes, i| bytes << 8 | *from.add(i) as u128))
}

/// Transposes 4 x 4 words.
#[inline(always)]
pub unsafe fn transpose([a, b, c, d]: [Quad; 4]) -> [Quad; 4] {
    let ([ab_low, ab_high], [cd_low, cd_high]) = (zip32(a, b), zip32(c, d));
    let ([first, second], [third, fourth]) = (zip64(ab_low, cd_low), zip64(ab_high, cd_high));
    [first, second, third, fourth]
}

/// `zipN` interleaves N-bit elements, `widen` makes i16 of i8, and shifts work on words.
/// `prefetch` asks for a line in the L1 cache and `prefetch_far` in the L2; any address will do.
macro_rules! operations {
    ($($name:ident($($arg:ident: $kind:ty),*) -> $out:ty $body:block)*) => {$(
        #[inline(always)]
        pub unsafe fn $name($($arg: $kind),*) -> $out $body
    )*};
}

#[cfg(target_arch = "x86_64")]
mod platform {
    use crate::simd::x86::*;

    pub type Quad = __m128i;
    type Pair = [Quad; 2];

    operations! {
        and(a: Quad, b: Quad) -> Quad { _mm_and_si128(a, b) }
        xor(a: Quad, b: Quad) -> Quad { _mm_xor_si128(a, b) }
        sub8(a: Quad, b: Quad) -> Quad { _mm_sub_epi8(a, b) }
        shl(a: Quad, count: u32) -> Quad { _mm_sll_epi32(a, _mm_cvtsi32_si128(count as i32)) }
        shr(a: Quad, count: u32) -> Quad { _mm_srl_epi32(a, _mm_cvtsi32_si128(count as i32)) }
        zip8(a: Quad, b: Quad) -> Pair { [_mm_unpacklo_epi8(a, b), _mm_unpackhi_epi8(a, b)] }
        zip16(a: Quad, b: Quad) -> Pair { [_mm_unpacklo_epi16(a, b), _mm_unpackhi_epi16(a, b)] }
        zip32(a: Quad, b: Quad) -> Pair { [_mm_unpacklo_epi32(a, b), _mm_unpackhi_epi32(a, b)] }
        zip64(a: Quad, b: Quad) -> Pair { [_mm_unpacklo_epi64(a, b), _mm_unpackhi_epi64(a, b)] }
        widen(a: Quad) -> Pair { zip8(a, _mm_cmpgt_epi8(_mm_setzero_si128(), a)) }
        load_widened(from: *const u8) -> Quad { _mm_cvtepi8_epi16(_mm_loadu_si64(from)) }
        prefetch(line: *const u8) -> () { _mm_prefetch::<_MM_HINT_T0>(line.cast()) }
        prefetch_far(line: *const u8) -> () { _mm_prefetch::<_MM_HINT_T1>(line.cast()) }
    }
}

#[cfg(target_arch = "aarch64")]
mod platform {
    use core::arch::aarch64::*;
    use std::mem::transmute;

    pub type Quad = uint8x16_t;
    type Pair = [Quad; 2];

    macro_rules! zip {
        ($lanes:ty, $low:ident, $high:ident, $a:expr, $b:expr) => {{
            let [a, b] = transmute::<Pair, [$lanes; 2]>([$a, $b]);
            transmute::<[$lanes; 2], Pair>([$low(a, b), $high(a, b)])
        }};
    }

    operations! {
        and(a: Quad, b: Quad) -> Quad { vandq_u8(a, b) }
        xor(a: Quad, b: Quad) -> Quad { veorq_u8(a, b) }
        sub8(a: Quad, b: Quad) -> Quad { vsubq_u8(a, b) }
        shl(a: Quad, count: u32) -> Quad {
            vreinterpretq_u8_u32(vshlq_u32(vreinterpretq_u32_u8(a), vdupq_n_s32(count as i32)))
        }
        shr(a: Quad, count: u32) -> Quad { shl(a, count.wrapping_neg()) }
        zip8(a: Quad, b: Quad) -> Pair { [vzip1q_u8(a, b), vzip2q_u8(a, b)] }
        zip16(a: Quad, b: Quad) -> Pair { zip!(uint16x8_t, vzip1q_u16, vzip2q_u16, a, b) }
        zip32(a: Quad, b: Quad) -> Pair { zip!(uint32x4_t, vzip1q_u32, vzip2q_u32, a, b) }
        zip64(a: Quad, b: Quad) -> Pair { zip!(uint64x2_t, vzip1q_u64, vzip2q_u64, a, b) }
        widen(a: Quad) -> Pair { zip8(a, vcltzq_s8(vreinterpretq_s8_u8(a))) }
        load_widened(from: *const u8) -> Quad { vreinterpretq_u8_s16(vmovl_s8(vld1_s8(from.cast()))) }
        prefetch(line: *const u8) -> () {
            core::arch::asm!("prfm pldl1keep, [{0}]", in(reg) line, options(readonly, nostack))
        }
        prefetch_far(line: *const u8) -> () {
            core::arch::asm!("prfm pldl2keep, [{0}]", in(reg) line, options(readonly, nostack))
        }
    }
}

#[cfg(target_arch = "wasm32")]
mod platform {
    use crate::simd::wasm::*;

    pub type Quad = v128;
    type Pair = [Quad; 2];

    operations! {
        and(a: Quad, b: Quad) -> Quad { v128_and(a, b) }
        xor(a: Quad, b: Quad) -> Quad { v128_xor(a, b) }
        sub8(a: Quad, b: Quad) -> Quad { i8x16_sub(a, b) }
        shl(a: Quad, count: u32) -> Quad { u32x4_shl(a, count) }
        shr(a: Quad, count: u32) -> Quad { u32x4_shr(a, count) }
        zip8(a: Quad, b: Quad) -> Pair {[
            i8x16_shuffle::<0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23>(a, b),
            i8x16_shuffle::<8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15, 31>(a, b),
        ]}
        zip16(a: Quad, b: Quad) -> Pair {[
            i16x8_shuffle::<0, 8, 1, 9, 2, 10, 3, 11>(a, b),
            i16x8_shuffle::<4, 12, 5, 13, 6, 14, 7, 15>(a, b),
        ]}
        zip32(a: Quad, b: Quad) -> Pair {
            [i32x4_shuffle::<0, 4, 1, 5>(a, b), i32x4_shuffle::<2, 6, 3, 7>(a, b)]
        }
        zip64(a: Quad, b: Quad) -> Pair { [i64x2_shuffle::<0, 2>(a, b), i64x2_shuffle::<1, 3>(a, b)] }
        widen(a: Quad) -> Pair { [i16x8_extend_low_i8x16(a), i16x8_extend_high_i8x16(a)] }
        load_widened(from: *const u8) -> Quad { i16x8_load_extend_i8x8(from.cast()) }
        prefetch(_line: *const u8) -> () {}
        prefetch_far(_line: *const u8) -> () {}
    }
}
