//! Between a dense stream of 10- or 12-bit codes and 16 bits for each. Eight codes fill `BITS` bytes
//! of the stream, and 16 bytes of a vector, where each 32-bit lane holds a pair.
use crate::stream::Lanes;
use std::array::from_fn;

/// The shuffle that takes the even or the odd pairs to their bytes of the stream. The other bytes
/// come from the top of a lane, which is zero.
fn placing<const BITS: usize>(parity: usize) -> [u8; 16] {
    const SPARE: u8 = 3;
    from_fn(|byte| {
        let part = |pair: usize| byte.checked_sub(pair * BITS / 4).filter(|&part| part < 3);
        [parity, parity + 2]
            .into_iter()
            .find_map(|pair| Some((4 * pair + part(pair)?) as u8))
            .unwrap_or(SPARE)
    })
}

/// Every other pair of 10-bit codes starts in the middle of a byte.
#[inline(always)]
fn mid_byte<S: Lanes>() -> S::Mask {
    S::eq_i(S::and(S::lane_indices(), S::splat_i(1)), S::splat_i(1))
}

/// `count` is a whole number of batches. It reads a few bytes past them.
#[inline(always)]
pub unsafe fn widen<S: Lanes, const BITS: usize>(from: *const u8, count: usize, to: *mut u16) {
    for octet in 0..count / 8 {
        from.add(octet * BITS).copy_to_nonoverlapping(to.add(8 * octet).cast(), 16);
    }
    let spread = S::repeat_u8(&from_fn(|byte| (byte / 4 * BITS / 4 + byte % 4) as u8));
    let mask = (1 << BITS) - 1;
    for vector in 0..count / (2 * S::LANES) {
        let at = to.cast::<i32>().add(vector * S::LANES);
        let mut pairs = S::shuffle_u8(S::load_i(at), spread);
        if BITS == 10 {
            pairs = S::select_i(mid_byte::<S>(), S::shr(pairs, 4), pairs);
        }
        let second = S::and(S::shl(pairs, 16 - BITS as u32), S::splat_i(mask << 16));
        S::store_i(at, S::or(S::and(pairs, S::splat_i(mask)), second));
    }
}

/// The way back. It spoils `from`, and writes a few bytes past the stream.
#[inline(always)]
pub unsafe fn narrow<S: Lanes, const BITS: usize>(from: *mut u16, count: usize, to: *mut u8) {
    let (even, odd) = (S::repeat_u8(&placing::<BITS>(0)), S::repeat_u8(&placing::<BITS>(1)));
    let mask = (1 << BITS) - 1;
    for vector in 0..count / (2 * S::LANES) {
        let at = from.cast::<i32>().add(vector * S::LANES);
        let codes = S::load_i(at);
        let second = S::and(S::shr(codes, 16 - BITS as u32), S::splat_i(mask << BITS));
        let mut pairs = S::or(S::and(codes, S::splat_i(mask)), second);
        if BITS == 10 {
            pairs = S::select_i(mid_byte::<S>(), S::shl(pairs, 4), pairs);
        }
        S::store_i(at, S::or(S::shuffle_u8(pairs, even), S::shuffle_u8(pairs, odd)));
    }
    for octet in 0..count / 8 {
        to.add(octet * BITS).copy_from_nonoverlapping(from.add(8 * octet).cast(), 16);
    }
}
