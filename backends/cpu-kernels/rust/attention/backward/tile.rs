//! A run of keys, with their values and the gradients of both. It is cut into strips as wide as a
//! product's vectors, in which each lane is one key.
use super::Task;
use crate::Ptr;
use crate::attention::KEY_TILE;
use crate::attention::arithmetic::GROUP;
use crate::attention::head::Rows;
use crate::attention::pack::{self, Source};
use crate::attention::scratch::Arena;
use crate::ops::attention_backward::AttentionBackward;
use crate::simd::Simd;
use std::marker::PhantomData;
use std::ops::Range;

/// For each strip in turn, a row for each channel.
#[derive(Clone, Copy)]
pub struct Transposed {
    start: *mut f32,
    /// In whole groups.
    pub channels: usize,
}

impl Transposed {
    /// The strip that starts `offset` keys into the tile.
    #[inline(always)]
    pub fn strip(self, offset: usize) -> *mut f32 {
        self.start.wrapping_add(offset * self.channels)
    }
}

pub struct Tile<S, const VECTORS: usize> {
    /// None is padding. Lanes past them are zeros.
    pub keys: Range<usize>,
    pub k: Transposed,
    pub v: Transposed,
    pub dk: Transposed,
    pub dv: Transposed,
    /// The keys again, as rows of whole vectors.
    pub key_rows: *mut f32,
    simd: PhantomData<S>,
}

impl<S: Simd, const VECTORS: usize> Tile<S, VECTORS> {
    pub const STRIP: usize = VECTORS * S::LANES;
    pub const KEYS: usize = KEY_TILE.next_multiple_of(Self::STRIP);

    pub fn lay_out(call: &AttentionBackward, keys: Range<usize>, arena: &mut Arena) -> Self {
        let [k, v, dk, dv] = [call.dim, call.value_dim, call.dim, call.value_dim].map(|length| {
            let channels = length.next_multiple_of(GROUP);
            Transposed { start: arena.take(Self::KEYS * channels), channels }
        });
        let key_rows = arena.take(Self::KEYS * call.dim.next_multiple_of(S::LANES));
        Self { keys, k, v, dk, dv, key_rows, simd: PhantomData }
    }

    /// The offset and the number of keys of each strip.
    pub fn strips(&self) -> impl Iterator<Item = (usize, usize)> {
        let count = self.keys.len();
        (0..count).step_by(Self::STRIP).map(move |at| (at, Self::STRIP.min(count - at)))
    }

    /// Reads the keys and values, and clears their gradients.
    pub unsafe fn pack(&self, call: &AttentionBackward, task: &Task, spare: *mut u8) {
        let first = task.head * call.keys + self.keys.start;
        for (from, length, to) in [(call.k, call.dim, self.k), (call.v, call.value_dim, self.v)] {
            let rows =
                Rows::new(from.cast(), first..call.batch * call.kv_heads * call.keys, 4 * length);
            for (offset, count) in self.strips() {
                let strip = rows.read(offset, count, Self::STRIP, spare);
                pack::transpose::<S>(strip, length, to.strip(offset), Self::STRIP);
            }
        }
        for sums in [self.dk, self.dv].iter().filter(|_| task.wants_dk_dv) {
            sums.start.write_bytes(0, Self::KEYS * sums.channels);
        }
        let pitch = call.dim.next_multiple_of(S::LANES);
        for key in (0..self.keys.len()).filter(|_| task.wants_dq) {
            let row = self.key_rows.add(key * pitch);
            row.copy_from_nonoverlapping(call.k.at((first + key) * call.dim), call.dim);
            row.add(call.dim).write_bytes(0, pitch - call.dim);
        }
    }

    pub unsafe fn write_gradients(&self, call: &AttentionBackward, head: usize, spare: *mut u8) {
        let write = |from: Transposed, to: Ptr<f32>, length: usize| {
            for (offset, count) in self.strips() {
                let (start, row_bytes) = (from.strip(offset).cast(), 4 * Self::STRIP);
                let to = to.at((head * call.keys + self.keys.start + offset) * length);
                let strip = Source { start, row_bytes, rows: from.channels };
                pack::transpose_exactly::<S>(strip, [count, length], to, spare.cast());
            }
        };
        write(self.dk, call.dk, call.dim);
        write(self.dv, call.dv, call.value_dim);
    }
}
