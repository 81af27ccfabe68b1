//! Between a byte for each code and codes of 4, 2 or 1 bits, by halving or doubling fields.
use super::{Lanes, MAX_BATCH, TileOf, batches};
use std::ptr::copy_nonoverlapping;

/// The bits that a code of `bits` takes in storage.
pub fn width_of(bits: u32) -> usize {
    bits.next_power_of_two() as usize
}

/// The bytes that hold `count` elements. It cannot overflow where their address does not.
pub fn bytes_of(count: usize, width: usize) -> usize {
    count / 8 * width + (count % 8 * width).div_ceil(8)
}

/// One vector of bytes, each from the low `FIELD` bits of two neighbours in two vectors.
#[inline(always)]
unsafe fn joined<S: Lanes, const FIELD: u32>(from: *const u8) -> S::I {
    let (first, second) = (S::load_i(from.cast()), S::load_i(from.add(S::BATCH).cast()));
    S::order_two(S::pack_u8(S::join_u8(first, FIELD), S::join_u8(second, FIELD)))
}

/// Writes exactly the bytes that it counts. `to` may be `from`.
unsafe fn join<S: Lanes, const FIELD: u32>(from: *const u8, count: usize, to: *mut u8) -> usize {
    let bytes = count.div_ceil(2);
    let whole = bytes - bytes % S::BATCH;
    vectorized!(S, {
        for i in batches::<S>(whole) {
            S::store_i(to.add(i).cast(), joined::<S, FIELD>(from.add(2 * i)));
        }
        if whole < bytes {
            let mut last = [0u8; MAX_BATCH];
            S::store_i(last.as_mut_ptr().cast(), joined::<S, FIELD>(from.add(2 * whole)));
            copy_nonoverlapping(last.as_ptr(), to.add(whole), bytes - whole);
        }
    });
    bytes
}

#[inline(always)]
unsafe fn lowest_bits<S: Lanes>(codes: *const u8) -> [u8; 8] {
    S::top_bits(S::shl(S::load_i(codes.cast()), 7)).to_le_bytes()
}

unsafe fn pack_bits<S: Lanes>(codes: *const u8, count: usize, to: *mut u8) {
    vectorized!(S, {
        let whole = count - count % S::BATCH;
        for i in batches::<S>(whole) {
            copy_nonoverlapping(
                lowest_bits::<S>(codes.add(i)).as_ptr(),
                to.add(i / 8),
                S::BATCH / 8,
            );
        }
        if whole < count {
            let last = lowest_bits::<S>(codes.add(whole));
            copy_nonoverlapping(last.as_ptr(), to.add(whole / 8), (count - whole).div_ceil(8));
        }
    })
}

/// Writes the bytes of `count` codes and no others. It spoils `codes`.
pub unsafe fn pack<S: Lanes>(codes: &mut TileOf<u8>, mut count: usize, width: usize, to: *mut u8) {
    let codes = codes.start();
    if width == 8 {
        return copy_nonoverlapping(codes, to, count);
    }
    if width == 1 {
        return pack_bits::<S>(codes, count, to);
    }
    if width == 2 {
        count = join::<S, 2>(codes, count, codes);
    }
    join::<S, 4>(codes, count, to);
}

/// A byte for each of the two fields in each byte of half a vector.
#[inline(always)]
pub unsafe fn parted<S: Lanes, const FIELD: u32>(from: *const u8) -> S::I {
    let pairs = S::load_u8_as_i16(from);
    S::and(S::or(pairs, S::shl(pairs, 8 - FIELD)), S::splat_u8((1 << FIELD) - 1))
}

unsafe fn part<S: Lanes, const FIELD: u32>(
    from: *const u8,
    count: usize,
    signed: bool,
    to: &mut TileOf<u8>,
) -> *const u8 {
    let to = to.start();
    vectorized!(S, {
        let sign = S::splat_u8(u8::from(signed) << (FIELD - 1));
        for i in batches::<S>(count) {
            let fields = parted::<S, FIELD>(from.add(i / 2));
            S::store_i(to.add(i).cast(), S::sub_u8(S::xor(fields, sign), sign));
        }
    });
    to
}

/// Gives the address of a byte for each of `count` codes. It may read a whole tile of them.
pub unsafe fn unpack<S: Lanes>(
    from: *const u8,
    count: usize,
    width: usize,
    signed: bool,
    [first, second]: &mut [TileOf<u8>; 2],
) -> *const u8 {
    if width == 8 {
        return from;
    }
    let nibbles = part::<S, 4>(from, (count * width).div_ceil(4), signed && width == 4, first);
    if width == 4 {
        return nibbles;
    }
    let pairs = part::<S, 2>(nibbles, (count * width).div_ceil(2), signed && width == 2, second);
    if width == 2 { pairs } else { part::<S, 1>(pairs, count, signed, first) }
}
