//! Divides a thread's scratch memory.
use super::KEY_TILE;
use super::head::{Spare, VECTOR_BYTES};
use crate::ops::attention::Attention;

/// Hands out aligned areas in turn. A dry run from a null pointer finds the size that they need.
pub struct Arena {
    start: *mut u8,
    used: usize,
}

impl Arena {
    pub fn new(start: *mut u8) -> Self {
        Self { start, used: 0 }
    }

    pub fn bytes_for<T>(lay_out: impl FnOnce(&mut Self) -> T) -> usize {
        let mut arena = Self::new(std::ptr::null_mut());
        lay_out(&mut arena);
        arena.used
    }

    pub fn take<T>(&mut self, count: usize) -> *mut T {
        let area = self.start.wrapping_add(self.used);
        self.used += (count * size_of::<T>()).next_multiple_of(VECTOR_BYTES);
        area.cast()
    }

    /// Room for [`KEY_TILE`] rows of `length` floats, and a vector more.
    pub fn rows(&mut self, length: usize) -> *mut u8 {
        self.take(4 * KEY_TILE * length.next_multiple_of(4) + VECTOR_BYTES)
    }

    pub fn spare(&mut self, call: &Attention) -> Spare {
        Spare {
            rows: self.rows(call.dim.max(call.value_dim)),
            widened: self.rows(call.value_dim).cast(),
        }
    }
}
