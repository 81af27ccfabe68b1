//! A side of a product, as it is stored.
use crate::Ptr;

/// A whole operand, logically `[batch, rows, k]`.
#[derive(Clone, Copy)]
pub struct Operand {
    pub data: Ptr<u8>,
    pub bits: usize,
    pub transposed: bool,
    pub batch: usize,
    pub rows: usize,
    pub k: usize,
}

pub const MOST_FIELDS: usize = 4;

impl Operand {
    /// The codes in a byte if they can be taken as fields, and otherwise 1.
    #[inline(always)]
    pub fn fields(&self) -> usize {
        let fields = (8 / self.bits).max(1);
        if fields <= MOST_FIELDS && self.k.is_multiple_of(fields) { fields } else { 1 }
    }
}
