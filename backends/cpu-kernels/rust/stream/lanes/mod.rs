//! What the streaming kernels need beyond [`Simd`]. Names that end in `_u8` or `_i16` treat an
//! integer vector as lanes of that type.
use super::Batch;
use crate::simd::Simd;
use crate::simd::quad::{self, Quad};
use crate::simd::steps::anchored;
use crate::simd::streams::Fetcher;

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
#[cfg(target_arch = "aarch64")]
mod neon;
#[cfg(target_arch = "wasm32")]
mod simd128;

const CACHE_LINE: usize = 64;

/// Sixteen floats, in both of the forms that a shuffle can look up.
#[repr(C, align(64))]
pub struct SmallTable {
    values: [f32; 16],
    /// Byte 0 of every value, then byte 1, and so on.
    planes: [[u8; 16]; 4],
}

impl SmallTable {
    pub fn new(values: [f32; 16]) -> Self {
        Self { values, planes: [0, 1, 2, 3].map(|byte| values.map(|x| x.to_le_bytes()[byte])) }
    }
}

pub trait Lanes: Simd {
    /// The elements of four vectors, and so the bytes of one.
    const BATCH: usize = 4 * Self::LANES;

    /// Whether `pick` is an instruction or two, and so beats a look-up in memory.
    const PICKS_IN_REGISTERS: bool = true;

    /// Whether two vectors hold 16 points.
    const HOLDS_POINTS: bool = Self::LANES == 16;

    /// Whether the level has `dot_i8` and `weigh_four`.
    const MULTIPLIES_BYTES: bool = false;

    fn min_u32(a: Self::I, b: Self::I) -> Self::I;
    fn max_u32(a: Self::I, b: Self::I) -> Self::I;
    fn min_u8(a: Self::I, b: Self::I) -> Self::I;
    fn max_u8(a: Self::I, b: Self::I) -> Self::I;
    fn sub_u8(a: Self::I, b: Self::I) -> Self::I;
    /// All ones where `a > b`.
    fn greater_i16(a: Self::I, b: Self::I) -> Self::I;
    /// Adds to each lane of `sums` the products of its two i16 in `a` and `b`.
    fn dot_i16(a: Self::I, b: Self::I, sums: Self::I) -> Self::I;
    /// The even lanes of `a` and then `b`, and their odd lanes.
    fn unzip(a: Self::I, b: Self::I) -> [Self::I; 2];

    /// Saturates i32 lanes to i16. Each 128 bits of the result come from those of `a`, then `b`.
    fn pack_i16(a: Self::I, b: Self::I) -> Self::I;
    /// Saturates i16 lanes to u8, in the same order.
    fn pack_u8(a: Self::I, b: Self::I) -> Self::I;
    /// The same to i8.
    fn pack_i8(a: Self::I, b: Self::I) -> Self::I;
    /// Puts the result of one pack of two vectors in the order of their elements.
    fn order_two(packed: Self::I) -> Self::I;
    /// The same for a pack of two packs.
    fn order_four(packed: Self::I) -> Self::I;
    /// Half a vector of bytes, as 16-bit lanes.
    unsafe fn load_u8_as_i16(from: *const u8) -> Self::I;
    unsafe fn load_i8_as_i16(from: *const i8) -> Self::I;

    /// Bit `i` is the top bit of byte `i`.
    fn top_bits(bytes: Self::I) -> u64;
    /// Lane `i` comes from lane `i ^ gap`, for a constant power of two below `LANES`.
    fn swap_lanes(a: Self::I, gap: usize) -> Self::I;

    /// The same 16 bytes in each 128 bits.
    fn repeat_u8(bytes: &[u8; 16]) -> Self::I;
    /// `table[index]` for each byte of `indices`, which are below 16, in a repeated table.
    fn shuffle_u8(table: Self::I, indices: Self::I) -> Self::I;
    /// The same for floats.
    fn look_up(table: &SmallTable, indices: Self::I) -> Batch<Self>;
    /// `table[index % 8]` for each lane.
    fn pick(table: &[f32; 8], indices: Self::I) -> Self::F;
    /// `table[index]` for each lane. An index may be negative.
    unsafe fn gather(table: *const i32, indices: Self::I) -> Self::I;

    /// The larger i32 of each pair of neighbours in `a`, then in `b`.
    #[inline(always)]
    fn max_of_pairs(a: Self::I, b: Self::I) -> Self::I {
        let [even, odd] = Self::unzip(a, b);
        Self::max_i(even, odd)
    }

    /// `sums + a * b`, for lanes that fit 16 bits. It is cheapest if `a` serves several calls.
    #[inline(always)]
    fn mul_add_i16(a: Self::I, b: Self::I, sums: Self::I) -> Self::I {
        Self::dot_i16(Self::and(a, Self::splat_i(0xffff)), b, sums)
    }

    /// The sum of the four products of i8 in each lane. It is cheapest if `a` serves several calls.
    #[inline(always)]
    fn dot_i8(_a: Self::I, _b: Self::I) -> Self::I {
        unreachable!("this level has no products of bytes")
    }

    /// Adds four vectors of i8 to `sums`, each times its byte of a word of `weights`. The words are
    /// equal within each 128 bits. The sums are in an order of their own until `order_weighed`.
    #[inline(always)]
    fn weigh_four(
        _rows: [Self::I; 4],
        _weights: Self::I,
        _signed: bool,
        _sums: [Self::I; 4],
    ) -> [Self::I; 4] {
        unreachable!("this level has no products of bytes")
    }

    #[inline(always)]
    fn order_weighed(sums: [Self::I; 4]) -> [Self::I; 4] {
        sums
    }

    /// The 16 coordinates of eight codes of `bits`, by their place among `points`. Only for levels
    /// with `HOLDS_POINTS`.
    #[inline(always)]
    fn eight_points(_points: &[[f32; 2]; 16], _codes: u32, _bits: usize) -> Self::F {
        unreachable!("the points do not fit this level's registers")
    }

    /// The low `bits` of the two bytes of each 16-bit lane, side by side in the lower byte.
    #[inline(always)]
    fn join_u8(a: Self::I, bits: u32) -> Self::I {
        let mask = (1 << bits) - 1;
        let upper = Self::and(Self::shr(a, 8 - bits), Self::splat_i16(mask << bits));
        Self::or(Self::and(a, Self::splat_i16(mask)), upper)
    }

    /// Each 128 bits start `stride` bytes, at most 16, after the last. It may read a whole vector.
    #[inline(always)]
    unsafe fn load_quads(from: *const u8, stride: usize) -> Self::I {
        let mut quads = Self::splat_i(0);
        for i in 0..Self::LANES / 4 {
            *(&raw mut quads).cast::<Quad>().add(i) = quad::load(from.add(i * stride));
        }
        quads
    }

    /// The reverse. It may write a whole vector.
    #[inline(always)]
    unsafe fn store_quads<const STRIDE: usize>(to: *mut u8, quads: Self::I) {
        for i in 0..Self::LANES / 4 {
            quad::store(to.add(i * STRIDE), *(&raw const quads).cast::<Quad>().add(i));
        }
    }

    /// `a / b` within 2 ULP, for a normal `b`. Some levels spare the divider, which square roots need.
    #[inline(always)]
    fn quotient(a: Self::F, b: Self::F) -> Self::F {
        Self::div(a, b)
    }

    /// Bit `i` tells whether the mask of element `i` of a batch holds.
    #[inline(always)]
    fn mask_bits(masks: [Self::Mask; 4]) -> u64 {
        let [a, b, c, d] =
            each_vector!(k => Self::select_i(masks[k], Self::splat_i(255), Self::splat_i(0)));
        Self::top_bits(Self::narrow_to_u8([a, b, c, d]))
    }

    /// The reverse for one vector, from the low bits.
    #[inline(always)]
    fn mask_of_bits(bits: u16) -> Self::Mask {
        const PLACES: [i32; 8] = [1, 2, 4, 8, 16, 32, 64, 128];
        const { assert!(Self::LANES <= PLACES.len()) };
        let places = unsafe { Self::load_i(PLACES.as_ptr()) };
        Self::eq_i(Self::and(Self::splat_i(bits.into()), places), places)
    }

    /// `table[byte]` for a byte for each lane.
    #[inline(always)]
    unsafe fn gather_by_u8(table: &[f32; 256], bytes: *const u8) -> Self::F {
        Self::from_bits(Self::gather(table.as_ptr().cast(), Self::load_u8(bytes)))
    }

    /// Stores past the cache, at an aligned address. The task must end with `finish_bypass`.
    #[inline(always)]
    unsafe fn store_bypassing(to: *mut f32, a: Self::F) {
        Self::store(to, a)
    }

    #[inline(always)]
    fn finish_bypass() {}

    /// Asks for a cache line of a stream, at any address.
    #[inline(always)]
    fn prefetch(address: *const u8) {
        Fetcher::chosen().fetch(address, 1, 0)
    }

    /// Asks for as many cache lines as a batch of `T` fills.
    #[inline(always)]
    fn prefetch_batch<T>(address: *const T) {
        let lines = (Self::BATCH * size_of::<T>()).div_ceil(CACHE_LINE);
        Fetcher::chosen().fetch(address.cast(), lines, CACHE_LINE)
    }

    #[inline(always)]
    fn splat_u8(byte: u8) -> Self::I {
        Self::splat_i(i32::from_le_bytes([byte; 4]))
    }

    #[inline(always)]
    fn splat_i16(word: i16) -> Self::I {
        Self::splat_i((u32::from(word as u16) * 0x1_0001) as i32)
    }

    /// The bits of `|a|`. As integers they order like the values, with NaN above infinity.
    #[inline(always)]
    fn magnitude(a: Self::F) -> Self::I {
        Self::and(Self::to_bits(a), Self::splat_i(i32::MAX))
    }

    /// `min` and `max` by the bits, which x86 does on more pipes. They are wrong only about which of
    /// two negative numbers to give.
    #[inline(always)]
    fn lesser(a: Self::F, b: Self::F) -> Self::F {
        Self::from_bits(Self::min_i(Self::to_bits(a), Self::to_bits(b)))
    }

    #[inline(always)]
    fn greater(a: Self::F, b: Self::F) -> Self::F {
        Self::from_bits(Self::max_i(Self::to_bits(a), Self::to_bits(b)))
    }

    /// `a` where the mask holds, and zero elsewhere.
    #[inline(always)]
    fn keep(mask: Self::Mask, a: Self::F) -> Self::F {
        Self::select(mask, a, Self::zero())
    }

    /// The low 16 bits of each lane, as an i16 saturated to u8. The high 16 must not be positive.
    #[inline(always)]
    fn narrow_to_u8([a, b, c, d]: [Self::I; 4]) -> Self::I {
        Self::order_four(Self::pack_u8(Self::pack_u8(a, b), Self::pack_u8(c, d)))
    }

    /// Lane `i` joins the lanes of vector `i` of the `LANES` at `vectors`. `pairs` joins the
    /// neighbours in two vectors, as `max_of_pairs` does.
    #[inline(always)]
    unsafe fn fold_each(
        vectors: *const i32,
        pairs: impl Fn(Self::I, Self::I) -> Self::I,
    ) -> Self::I {
        let mut level = [Self::splat_i(0); 4];
        for (quad, slot) in level.iter_mut().enumerate().take(Self::LANES / 4) {
            let [a, b, c, d] =
                each_vector!(k => Self::load_i(vectors.add((4 * quad + k) * Self::LANES)));
            *slot = pairs(pairs(a, b), pairs(c, d));
        }
        let [a, b, c, d] = level;
        match Self::LANES {
            4 => a,
            8 => pairs(a, b),
            _ => pairs(pairs(a, b), pairs(c, d)),
        }
    }

    #[inline(always)]
    unsafe fn max_of_each(vectors: *const i32) -> Self::I {
        Self::fold_each(
            vectors,
            #[inline(always)]
            |a, b| Self::max_of_pairs(a, b),
        )
    }

    #[inline(always)]
    unsafe fn load_batch(from: *const f32) -> Batch<Self> {
        let from = anchored(from);
        each_vector!(k => Self::load(from.add(k * Self::LANES)))
    }

    #[inline(always)]
    unsafe fn load_u8_batch(from: *const u8) -> Batch<Self> {
        each_vector!(k => Self::to_f32(Self::load_u8(from.add(k * Self::LANES))))
    }

    #[inline(always)]
    unsafe fn load_i8_batch(from: *const i8) -> Batch<Self> {
        each_vector!(k => Self::to_f32(Self::load_i8(from.add(k * Self::LANES))))
    }

    #[inline(always)]
    unsafe fn load_bf16_batch(from: *const u16) -> Batch<Self> {
        each_vector!(k => Self::from_bits(Self::shl(Self::load_u16(from.add(k * Self::LANES)), 16)))
    }

    /// A byte for each value: 1 if it is positive and otherwise 0. NaN goes by its sign.
    #[inline(always)]
    fn positive_as_u8(values: Batch<Self>) -> Self::I {
        let [a, b, c, d] = each_vector!(k => Self::to_bits(values[k]));
        let saturated = Self::pack_u8(Self::pack_i16(a, b), Self::pack_i16(c, d));
        Self::min_u8(Self::order_four(saturated), Self::splat_u8(1))
    }

    #[inline(always)]
    unsafe fn store_batch(to: *mut f32, values: Batch<Self>) {
        let to = anchored(to).cast_mut();
        each_vector!(k => Self::store(to.add(k * Self::LANES), values[k]));
    }

    /// A whole or a partial load, as `count` says.
    #[inline(always)]
    unsafe fn load_first(from: *const f32, count: usize) -> Self::F {
        if count >= Self::LANES { Self::load(from) } else { Self::load_partial(from, count) }
    }

    #[inline(always)]
    unsafe fn store_first(to: *mut f32, a: Self::F, count: usize) {
        if count >= Self::LANES { Self::store(to, a) } else { Self::store_partial(to, a, count) }
    }
}
