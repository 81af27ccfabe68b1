//! Makes f32 of bf16, or of codes and their scales, a window at a time.
use super::operand::{BlockScales, Operand};
use super::unpack::{UNPACK_GROUP, unpack};
use super::window::Span;
use crate::simd::Simd;

impl Operand {
    /// Writes the values of these stored elements. `end` is that of the operand.
    pub unsafe fn widen<S: Simd>(&self, elements: Span, end: *const u8, to: *mut f32) {
        S::vectorize(
            #[inline(always)]
            || match self.bits {
                16 => widen_bf16::<S>(self.data.cast().at(elements.start), elements.length, to),
                8 => decode::<S>(self.data.cast().at(elements.start), self.blocks, elements, to),
                _ => self.decode_narrow::<S>(elements, end, to),
            },
        )
    }

    #[inline(always)]
    unsafe fn decode_narrow<S: Simd>(&self, elements: Span, end: *const u8, to: *mut f32) {
        const PIECE: usize = 8 * UNPACK_GROUP;
        let mut bytes = std::mem::MaybeUninit::<[i8; PIECE]>::uninit();
        let bytes = bytes.as_mut_ptr().cast::<i8>();
        for piece in elements.pieces(PIECE) {
            let bit = piece.start as u64 * self.bits as u64;
            let from = (self.data.at((bit / 8) as usize).cast_const(), (bit % 8) as u32);
            unpack(self.bits, from, end, piece.length, bytes.cast());
            decode::<S>(bytes, self.blocks, piece, to.add(piece.start - elements.start));
        }
    }
}

#[inline(always)]
unsafe fn widen_bf16<S: Simd>(from: *const u16, count: usize, to: *mut f32) {
    for at in (0..count / S::LANES).map(|vector| vector * S::LANES) {
        S::store_i(to.add(at).cast(), S::shl(S::load_u16(from.add(at)), 16));
    }
    for at in count - count % S::LANES..count {
        *to.add(at) = f32::from_bits(u32::from(*from.add(at)) << 16);
    }
}

/// Nothing is fused, so a value does not depend on where its window starts.
#[inline(always)]
unsafe fn decode<S: Simd>(codes: *const i8, blocks: BlockScales, elements: Span, to: *mut f32) {
    let (mut block, mut at) = (elements.start / blocks.size, 0);
    let mut block_end = blocks.size - elements.start % blocks.size;
    while at < elements.length {
        let scale = *blocks.scales.at(block);
        let offset = if blocks.offsets.is_null() { 0.0 } else { *blocks.offsets.at(block) };
        let end = block_end.min(elements.length);
        while at + S::LANES <= end {
            let scaled = S::mul(S::to_f32(S::load_i8(codes.add(at))), S::splat(scale));
            S::store(to.add(at), S::add(scaled, S::splat(offset)));
            at += S::LANES;
        }
        while at < end {
            *to.add(at) = f32::from(*codes.add(at)) * scale + offset;
            at += 1;
        }
        (block, block_end) = (block + 1, end + blocks.size);
    }
}
