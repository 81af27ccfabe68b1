//! Shuffles of 16 bytes, which are all that packing needs at any level.

#[cfg(target_arch = "x86_64")]
mod platform {
    use crate::simd::x86::*;

    pub type Quad = __m128i;

    #[inline(always)]
    pub unsafe fn zip8(a: Quad, b: Quad) -> [Quad; 2] {
        [_mm_unpacklo_epi8(a, b), _mm_unpackhi_epi8(a, b)]
    }

    #[inline(always)]
    pub unsafe fn zip16(a: Quad, b: Quad) -> [Quad; 2] {
        [_mm_unpacklo_epi16(a, b), _mm_unpackhi_epi16(a, b)]
    }

    #[inline(always)]
    pub unsafe fn zip32(a: Quad, b: Quad) -> [Quad; 2] {
        [_mm_unpacklo_epi32(a, b), _mm_unpackhi_epi32(a, b)]
    }

    #[inline(always)]
    pub unsafe fn load_widened(from: *const u8) -> Quad {
        _mm_cvtepi8_epi16(_mm_loadu_si64(from))
    }

    #[inline(always)]
    pub unsafe fn flip_signs(a: Quad) -> Quad {
        _mm_xor_si128(a, _mm_set1_epi8(i8::MIN))
    }
}

#[cfg(target_arch = "aarch64")]
mod platform {
    use core::arch::aarch64::*;

    pub type Quad = int8x16_t;

    #[inline(always)]
    pub unsafe fn zip8(a: Quad, b: Quad) -> [Quad; 2] {
        [vzip1q_s8(a, b), vzip2q_s8(a, b)]
    }

    #[inline(always)]
    pub unsafe fn zip16(a: Quad, b: Quad) -> [Quad; 2] {
        let (a, b) = (vreinterpretq_s16_s8(a), vreinterpretq_s16_s8(b));
        [vreinterpretq_s8_s16(vzip1q_s16(a, b)), vreinterpretq_s8_s16(vzip2q_s16(a, b))]
    }

    #[inline(always)]
    pub unsafe fn zip32(a: Quad, b: Quad) -> [Quad; 2] {
        let (a, b) = (vreinterpretq_s32_s8(a), vreinterpretq_s32_s8(b));
        [vreinterpretq_s8_s32(vzip1q_s32(a, b)), vreinterpretq_s8_s32(vzip2q_s32(a, b))]
    }

    #[inline(always)]
    pub unsafe fn load_widened(from: *const u8) -> Quad {
        vreinterpretq_s8_s16(vmovl_s8(vld1_s8(from.cast())))
    }

    #[inline(always)]
    pub unsafe fn flip_signs(a: Quad) -> Quad {
        veorq_s8(a, vdupq_n_s8(i8::MIN))
    }
}

#[cfg(target_arch = "wasm32")]
mod platform {
    use core::arch::wasm32::*;

    pub type Quad = v128;

    #[inline(always)]
    pub unsafe fn zip8(a: Quad, b: Quad) -> [Quad; 2] {
        [
            i8x16_shuffle::<0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23>(a, b),
            i8x16_shuffle::<8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15, 31>(a, b),
        ]
    }

    #[inline(always)]
    pub unsafe fn zip16(a: Quad, b: Quad) -> [Quad; 2] {
        [
            i16x8_shuffle::<0, 8, 1, 9, 2, 10, 3, 11>(a, b),
            i16x8_shuffle::<4, 12, 5, 13, 6, 14, 7, 15>(a, b),
        ]
    }

    #[inline(always)]
    pub unsafe fn zip32(a: Quad, b: Quad) -> [Quad; 2] {
        [i32x4_shuffle::<0, 4, 1, 5>(a, b), i32x4_shuffle::<2, 6, 3, 7>(a, b)]
    }

    #[inline(always)]
    pub unsafe fn load_widened(from: *const u8) -> Quad {
        i16x8_load_extend_i8x8(from.cast())
    }

    #[inline(always)]
    pub unsafe fn flip_signs(a: Quad) -> Quad {
        v128_xor(a, i8x16_splat(i8::MIN))
    }
}

pub use platform::*;

#[inline(always)]
pub unsafe fn load(from: *const u8) -> Quad {
    from.cast::<Quad>().read_unaligned()
}

#[inline(always)]
pub unsafe fn store(to: *mut i32, a: Quad) {
    to.cast::<Quad>().write_unaligned(a)
}
