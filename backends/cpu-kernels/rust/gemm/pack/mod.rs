//! Turns windows into words, in the order that tiles read them, and sums each row's codes.
// Indices show a transposition better than iterators do.
#![allow(clippy::needless_range_loop)]
mod load;
mod panels;
mod rows;
#[cfg(target_arch = "x86_64")]
mod wide;

pub use panels::{pack_b, pack_panels, sum_panels};
pub use rows::pack_rows;
