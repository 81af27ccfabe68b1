//! Core's counter-based generator.
use crate::stream::{Batch, Lanes};

/// The two words of core's `RandomKey`.
#[derive(Clone, Copy)]
pub struct Key(pub u32, pub u32);

impl Key {
    /// Core's `randomBits` for a batch.
    #[inline(always)]
    pub fn bits<S: Lanes>(self, index: usize) -> [S::I; 4] {
        let x = self.leading_bits::<S>(index, 0);
        each_vector!(k => S::xor(x[k], S::shr(x[k], 15)))
    }

    /// `2^32 (U - 1/2)`. It is as uniform as `U`, and follows it to 15 bits, which is all that a sum
    /// with an 8-bit code keeps.
    #[inline(always)]
    pub fn noise<S: Lanes>(self, index: usize) -> Batch<S> {
        let x = self.leading_bits::<S>(index, i32::MIN);
        each_vector!(k => S::to_f32(x[k]))
    }

    /// All but the generator's last step, which leaves the top 15 bits alone. `flip` is 0 or the top
    /// bit, which passes through a product with an odd number.
    #[inline(always)]
    pub fn leading_bits<S: Lanes>(self, index: usize, flip: i32) -> [S::I; 4] {
        const STRIDE: i32 = 0x9e37_79b9_u32 as i32;
        let first = S::splat_i((index as i32).wrapping_mul(STRIDE).wrapping_add(self.0 as i32));
        let x = each_vector!(k => {
            let lanes = S::add_i(S::lane_indices(), S::splat_i((k * S::LANES) as i32));
            S::add_i(first, S::mul_i(lanes, S::splat_i(STRIDE)))
        });
        // The vectors advance in step, as one alone would wait on itself.
        let x = each_vector!(k => S::xor(x[k], S::shr(x[k], 16)));
        let x = each_vector!(k => S::mul_i(x[k], S::splat_i(0x21f0_aaad)));
        // With the key shifted on its own, AVX-512 joins all three in one instruction.
        let key = S::splat_i((self.1 ^ self.1 >> 15) as i32 ^ flip);
        let x = each_vector!(k => S::xor(S::xor(x[k], key), S::shr(x[k], 15)));
        each_vector!(k => S::mul_i(x[k], S::splat_i(0x735a_2d97)))
    }
}
