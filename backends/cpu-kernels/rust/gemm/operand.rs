//! A side of a product, as it is stored.
use super::arithmetic::Arithmetic;
use crate::Ptr;

pub const MOST_FIELDS: usize = 4;

/// A whole operand, logically `[batch, rows, k]`.
#[derive(Clone, Copy)]
pub struct Operand {
    pub data: Ptr<u8>,
    /// 32 for f32, 16 for bf16, and fewer for codes.
    pub bits: usize,
    pub transposed: bool,
    pub batch: usize,
    pub rows: usize,
    pub k: usize,
    pub blocks: BlockScales,
    /// Whether tiles have brought it into the cache, so that packing need not prefetch.
    pub prefetched: bool,
}

impl Operand {
    /// Whether its values must be widened before they can be packed.
    #[inline(always)]
    pub fn is_staged<D: Arithmetic>(&self) -> bool {
        self.bits < 8 * D::VALUE_BYTES
    }

    /// How many of its values share the room of one, if they can be taken as fields. Otherwise 1.
    #[inline(always)]
    pub fn fields<D: Arithmetic>(&self) -> usize {
        let fields = (8 * D::VALUE_BYTES / self.bits).max(1);
        let most = if D::INTEGER { MOST_FIELDS } else { 2 };
        if fields <= most && self.k.is_multiple_of(fields) { fields } else { 1 }
    }
}

/// A scale for each `size` codes, in the order that they are stored.
#[derive(Clone, Copy)]
pub struct BlockScales {
    pub size: usize,
    pub scales: Ptr<f32>,
    /// Null if there are none.
    pub offsets: Ptr<f32>,
}

impl BlockScales {
    pub fn none() -> Self {
        let null = Ptr::new(std::ptr::null_mut());
        Self { size: 0, scales: null, offsets: null }
    }

    /// The block of every `step`-th code from `first` on. `step` divides both `first` and the size.
    #[inline(always)]
    pub fn indices(self, first: usize, step: usize) -> impl Iterator<Item = usize> {
        let (mut index, mut left) = (first / self.size, self.size - first % self.size);
        std::iter::repeat_with(move || {
            if left == 0 {
                (index, left) = (index + 1, self.size);
            }
            left -= step;
            index
        })
    }
}
