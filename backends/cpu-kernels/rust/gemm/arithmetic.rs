//! What the driver knows of a kind of product: f32 is a [`Dot`] with one value in a word.
use crate::simd::Simd;
use crate::simd::dot::{Dot, Words};

/// The most words of the summed axis in one block of tiles.
pub const BLOCK_WORDS: usize = 512;

/// Words between packed rows of a: an odd number of cache lines, so that rows do not collide.
pub const PACKED_STRIDE: usize = BLOCK_WORDS + 16;

pub trait Arithmetic: Dot {
    const INTEGER: bool = !Self::FLOAT;
    const F32: bool = Self::CODES == 1;
    /// Whether bytes become i16 on their way into words.
    const WIDENS: bool = Self::INTEGER && Self::CODES == 2;
    /// The size of a value in an operand, once narrower ones are widened.
    const VALUE_BYTES: usize = if Self::INTEGER { 1 } else { 4 / Self::CODES };
    /// The bytes of an operand that make one word.
    const SOURCE_BYTES: usize = Self::CODES * Self::VALUE_BYTES;
    const LANES: usize = Self::Simd::LANES;
    const COUNTS_BITS: bool = Self::BITS_IN_BYTE > 1;
    /// A prepacked b is laid out for full-width codes.
    const READS_PREPACKED: bool = Self::INTEGER && Self::B_BITS == 8 && !Self::COUNTS_BITS;

    /// Whether a prepacked b has words of two bytes, which tiles need restored.
    const STORED_IN_PAIRS: bool = Self::WIDENS || Self::CLIPS_A;

    /// A tile of sums fills the registers that its operands leave. WebAssembly engines keep some
    /// for themselves, and the older ones that lack relaxed SIMD also allocate them less well.
    const TILE_ROWS: usize =
        match (cfg!(target_arch = "wasm32"), cfg!(target_feature = "relaxed-simd")) {
            // Counting by table takes more registers, and so do adding up pairs of bytes or words.
            (false, _) if Self::BITS_IN_BYTE == 4 || Self::CLIPS_A || Self::TAKES_PAIRS => 5,
            (false, _) => 6,
            (true, _) if Self::COUNTS_BITS => 3,
            (true, true) => 5,
            (true, false) => 4,
        };
    const TILE_VECTORS: usize = Self::Simd::REGISTERS / 8;
    const TILE_COLUMNS: usize = Self::TILE_VECTORS * Self::LANES;

    /// A packed block of b takes about half of the smallest L2 cache that is common at the level.
    const BLOCK_BYTES: usize = if Self::LANES == 16 { 576 << 10 } else { 256 << 10 };

    /// Whether tiles take any distance between rows of a. WebAssembly pays for each address that
    /// is not a constant offset from another.
    const ANY_STRIDE: bool = !cfg!(target_arch = "wasm32");

    /// Whether tiles can prefetch the rows of a panel of b, which the streamed route needs.
    const STREAMS: bool =
        Self::ANY_STRIDE && !Self::TAKES_PAIRS && !Self::SHORT_SUMS && !Self::COUNTS_BITS;

    /// Whether a tile can scale its sums while they are in registers, and has some to spare for it.
    const SCALES_IN_TILES: bool = Self::INTEGER && !Self::SHORT_SUMS && Self::Simd::REGISTERS > 16;

    /// What `UNSIGNED_B` adds to each code of b.
    const BIAS: i32 = if Self::UNSIGNED_B { 1 << (Self::B_BITS - 1) } else { 0 };
    /// A word of codes that are all `UNIT`. Products with it sum codes.
    const ONES: i32 = if Self::WIDENS {
        0x0001_0001
    } else {
        (0x0101_0101 * ((1 << Self::BITS_IN_BYTE) - 1u32)) as i32
    };
    const UNIT: i32 = if Self::COUNTS_BITS { -1 } else { 1 };

    /// The values that an axis of `k` codes has: for bits, the bytes that hold them.
    #[inline(always)]
    fn depth_of(k: usize) -> usize {
        k.div_ceil(Self::BITS_IN_BYTE)
    }

    /// How many words `dot_short` can add up, with codes of `a_bits` in a.
    fn short_run(a_bits: usize) -> usize {
        if !Self::SHORT_SUMS {
            BLOCK_WORDS
        } else if Self::COUNTS_BITS {
            u8::MAX as usize / Self::BITS_IN_BYTE
        } else {
            i16::MAX as usize / (((1 << Self::B_BITS) - 1) << a_bits)
        }
    }

    #[inline(always)]
    fn zeros() -> Words<Self> {
        Self::Simd::splat_i(0)
    }

    #[inline(always)]
    fn add(a: Words<Self>, b: Words<Self>) -> Words<Self> {
        if Self::INTEGER {
            return Self::Simd::add_i(a, b);
        }
        Self::Simd::to_bits(Self::Simd::add(Self::Simd::from_bits(a), Self::Simd::from_bits(b)))
    }

    /// Words of b as the instruction takes them.
    #[inline(always)]
    fn biased(b: Words<Self>) -> Words<Self> {
        if !Self::UNSIGNED_B {
            return b;
        }
        let bytes = |byte: i32| Self::Simd::splat_i(Self::ONES.wrapping_mul(byte));
        Self::Simd::xor(Self::Simd::and(b, bytes(2 * Self::BIAS - 1)), bytes(Self::BIAS))
    }
}

impl<D: Dot> Arithmetic for D {}
