//! Core's code tables, rearranged so that no kernel has to search one entry by entry.
use super::decades::Decades;
use crate::Ptr;
use crate::stream::lanes::SmallTable;
use std::array::from_fn;
use std::sync::OnceLock;

choices! {
    pub enum TableName { DynamicSigned, DynamicUnsigned, LinearNonzero }
}

arguments! {
    pub struct StoredTable {
        pub name: TableName,
        /// The 2^bits values, then their midpoints.
        pub entries: Ptr<f32>,
    }
}

/// The bits of 2^-23, which is below every positive midpoint, and of 1, which is above them all.
pub const LEAST_BITS: i32 = 104 << 23;
pub const MOST_BITS: i32 = 127 << 23;

/// A bucket is 1/128 of an octave, so narrow that none holds two midpoints.
pub const BUCKET_SHIFT: u32 = 16;
pub const BUCKETS_PER_SIGN: usize = ((MOST_BITS - LEAST_BITS) >> BUCKET_SHIFT) as usize + 1;

/// The midpoints of the signed 4-bit table are whole multiples of the inverse of this.
pub const SEARCH_GRID: f32 = 4000.0;

pub struct CodeTable {
    /// Zero past the last code, so that any byte may index it.
    pub values: [f32; 256],
    pub last_code: i32,
    /// The first 16 values.
    pub small: SmallTable,
    /// For 16 entries: the eight i16 pivots, in grid steps, of each level of a binary search.
    pub pivots: [[u8; 16]; 4],
    /// By the [`position`] of a value: adding its bucket's entry leaves its code in the high half.
    pub buckets: Vec<i32>,
    /// For the 8-bit dynamic tables.
    pub decades: Decades,
}

/// An integer that rises with `x`, by one for each f32 in the range that matters.
fn position(x: f32) -> i32 {
    let distance = x.abs().to_bits() as i32 - LEAST_BITS;
    if x < 0.0 { !distance } else { distance }
}

fn buckets(midpoints: &[f32]) -> Vec<i32> {
    let (size, per_sign) = (1 << BUCKET_SHIFT, BUCKETS_PER_SIGN as i32);
    let mut code = 0;
    let entry = |start: i32| {
        let mut entry = code * size - start;
        let next = midpoints.get(code as usize).map(|&midpoint| position(midpoint) - start);
        if let Some(offset) = next.filter(|&offset| offset < size) {
            // Positions past the midpoint now carry into the next code.
            entry += size - 1 - offset;
            code += 1;
        }
        entry
    };
    (-per_sign..per_sign).map(|bucket| bucket * size).map(entry).collect()
}

fn pivots(midpoints: &[f32], level: usize) -> [u8; 16] {
    let span = 16 >> level;
    from_fn(|byte| {
        let midpoint = midpoints.get(byte / span * span + span / 2 - 1).unwrap_or(&0.0);
        ((midpoint * SEARCH_GRID).round() as i16).to_le_bytes()[byte % 2]
    })
}

impl StoredTable {
    /// Each table is rearranged once in a process.
    pub unsafe fn open(self, bits: u32) -> &'static CodeTable {
        static TABLES: [[OnceLock<Box<CodeTable>>; 8]; 3] =
            [const { [const { OnceLock::new() }; 8] }; 3];
        TABLES[self.name as usize][bits as usize - 1].get_or_init(|| {
            let size = 1 << bits;
            let (values, midpoints) = self.entries.slice(0, 2 * size - 1).split_at(size);
            let value = |code: usize| values.get(code).copied().unwrap_or(0.0);
            let negative = values.partition_point(|&value| value < 0.0);
            Box::new(CodeTable {
                values: from_fn(value),
                last_code: size as i32 - 1,
                small: SmallTable::new(from_fn(value)),
                pivots: from_fn(|level| pivots(midpoints, level)),
                buckets: buckets(midpoints),
                decades: Decades::new(&midpoints[negative..], negative > 0),
            })
        })
    }
}
