use super::{Lanes, SmallTable};
use crate::simd::{Neon, Simd};
use core::arch::aarch64::*;
use core::mem::transmute;

type I = int32x4_t;

/// Applies an instruction for another lane type to integer vectors.
macro_rules! as_lanes {
    ($instruction:ident: $from:ty => $to:ty, $($vector:expr),*) => {
        transmute::<$to, I>($instruction($(transmute::<I, $from>($vector)),*))
    };
}

impl Lanes for Neon {
    intrinsics! {
        fn min_u32(a: I, b: I) -> I { as_lanes!(vminq_u32: uint32x4_t => uint32x4_t, a, b) }
        fn max_u32(a: I, b: I) -> I { as_lanes!(vmaxq_u32: uint32x4_t => uint32x4_t, a, b) }
        fn min_u8(a: I, b: I) -> I { as_lanes!(vminq_u8: uint8x16_t => uint8x16_t, a, b) }
        fn max_u8(a: I, b: I) -> I { as_lanes!(vmaxq_u8: uint8x16_t => uint8x16_t, a, b) }
        fn sub_u8(a: I, b: I) -> I { as_lanes!(vsubq_u8: uint8x16_t => uint8x16_t, a, b) }
        fn greater_i16(a: I, b: I) -> I { as_lanes!(vcgtq_s16: int16x8_t => uint16x8_t, a, b) }
        fn dot_i16(a: I, b: I, sums: I) -> I {
            let (a, b) = (vreinterpretq_s16_s32(a), vreinterpretq_s16_s32(b));
            let products = (vmull_s16(vget_low_s16(a), vget_low_s16(b)), vmull_high_s16(a, b));
            vaddq_s32(sums, vpaddq_s32(products.0, products.1))
        }
        fn mul_add_i16(a: I, b: I, sums: I) -> I { vmlaq_s32(sums, a, b) }
        fn unzip(a: I, b: I) -> [I; 2] { [vuzp1q_s32(a, b), vuzp2q_s32(a, b)] }
        fn max_of_pairs(a: I, b: I) -> I { vpmaxq_s32(a, b) }

        fn pack_i16(a: I, b: I) -> I { vreinterpretq_s32_s16(vqmovn_high_s32(vqmovn_s32(a), b)) }
        fn pack_u8(a: I, b: I) -> I {
            let low = vqmovun_s16(vreinterpretq_s16_s32(a));
            vreinterpretq_s32_u8(vqmovun_high_s16(low, vreinterpretq_s16_s32(b)))
        }
        fn pack_i8(a: I, b: I) -> I {
            let low = vqmovn_s16(vreinterpretq_s16_s32(a));
            vreinterpretq_s32_s8(vqmovn_high_s16(low, vreinterpretq_s16_s32(b)))
        }
        fn order_two(packed: I) -> I { packed }
        fn order_four(packed: I) -> I { packed }
        unsafe fn load_i8_as_i16(from: *const i8) -> I {
            vreinterpretq_s32_s16(vmovl_s8(vld1_s8(from)))
        }
        unsafe fn load_u8_as_i16(from: *const u8) -> I {
            vreinterpretq_s32_u16(vmovl_u8(vld1_u8(from)))
        }

        fn top_bits(bytes: I) -> u64 {
            let places = vreinterpretq_u8_u64(vdupq_n_u64(0x8040_2010_0804_0201));
            let bits = vandq_u8(vcltzq_s8(vreinterpretq_s8_s32(bytes)), places);
            u64::from(vaddv_u8(vget_low_u8(bits))) | u64::from(vaddv_u8(vget_high_u8(bits))) << 8
        }
        fn swap_lanes(a: I, gap: usize) -> I {
            if gap == 1 { vrev64q_s32(a) } else { vextq_s32::<2>(a, a) }
        }

        fn repeat_u8(bytes: &[u8; 16]) -> I { Self::load_i(bytes.as_ptr().cast()) }
        fn shuffle_u8(table: I, indices: I) -> I {
            as_lanes!(vqtbl1q_u8: uint8x16_t => uint8x16_t, table, indices)
        }
        fn look_up(table: &SmallTable, indices: I) -> [float32x4_t; 4] {
            let [a, b, c, d] = each_vector!(k => {
                vreinterpretq_u8_s32(Self::shuffle_u8(Self::repeat_u8(&table.planes[k]), indices))
            });
            let (even, odd) = (vzipq_u8(a, c), vzipq_u8(b, d));
            let (first, second) = (vzipq_u8(even.0, odd.0), vzipq_u8(even.1, odd.1));
            let words = [first.0, first.1, second.0, second.1];
            each_vector!(k => vreinterpretq_f32_u8(words[k]))
        }
        fn pick(table: &[f32; 8], indices: I) -> float32x4_t {
            let slots = Self::and(indices, Self::splat_i(7));
            let bytes = vmlaq_s32(Self::splat_i(0x0302_0100), slots, Self::splat_u8(4));
            let table = vld1q_u8_x2(table.as_ptr().cast());
            vreinterpretq_f32_u8(vqtbl2q_u8(table, vreinterpretq_u8_s32(bytes)))
        }
        unsafe fn gather(table: *const i32, indices: I) -> I {
            let indices = transmute::<I, [i32; 4]>(indices);
            transmute::<[i32; 4], I>(each_vector!(k => *table.offset(indices[k] as isize)))
        }
    }
}
