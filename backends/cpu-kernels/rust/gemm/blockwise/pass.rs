//! The parts of a product that each route makes alike.
use crate::Ptr;
use crate::gemm::arithmetic::Arithmetic;
use crate::gemm::call::Gemm;
use crate::gemm::unpack::UNPACK_GROUP;
use crate::gemm::window::{Span, Window};

/// So many neighbours on the summed axis always share their scales.
pub const RUN: usize = 32;
/// Runs that are worth handing to another thread, for each row of a and vector of columns.
const TASK_RUNS: u64 = 4096;
const TASKS_PER_THREAD: usize = 4;

/// One matrix of a, without its offsets, times all of b's values. If a has offsets they take a second
/// pass, as the scales of codes that are all 1.
pub struct Pass<'a> {
    pub call: &'a Gemm,
    pub matrix: usize,
    /// Whether this is that second pass, which adds to the result.
    pub of_offsets: bool,
}

impl<'a> Pass<'a> {
    pub fn all(call: &'a Gemm) -> impl Iterator<Item = Self> {
        let count = if call.a.offsets.is_null() { 1 } else { 2 };
        (0..call.batch).flat_map(move |matrix| {
            (0..count).map(move |index| Self { call, matrix, of_offsets: index == 1 })
        })
    }

    /// The most tasks that the work is worth.
    pub fn tasks<D: Arithmetic>(&self, threads: usize) -> usize {
        // Bringing in a run of b takes about as long as using it for this many rows.
        const LOAD_ROWS: usize = 4;
        let &Gemm { m, n, k, .. } = self.call;
        let runs = (m + LOAD_ROWS) as u64 * (n.div_ceil(D::LANES) * (k / RUN)) as u64;
        let most = if threads == 1 { 1 } else { threads * TASKS_PER_THREAD };
        (runs / TASK_RUNS).clamp(1, most as u64) as usize
    }

    /// The staging memory that [`Self::a_codes`] needs.
    pub fn staging_bytes(&self) -> u64 {
        (self.call.k + UNPACK_GROUP) as u64
    }

    /// A row of a, at a byte for each code.
    #[inline(always)]
    pub unsafe fn a_codes<D: Arithmetic>(&self, row: usize, staging: *mut u8) -> Window {
        let (row, k) = (Span { start: row, length: 1 }, self.call.k);
        let window = self.call.left().window::<D>(self.matrix, row, Span::first(k), staging);
        if !self.of_offsets {
            return window;
        }
        staging.write_bytes(1, k);
        Window { start: staging, end: staging.add(k), ..window }
    }

    /// The scale of each run of a row of a.
    #[inline(always)]
    pub unsafe fn a_scales(&self, row: usize) -> impl Iterator<Item = f32> {
        let &Gemm { m, k, a, .. } = self.call;
        let list = if self.of_offsets { a.offsets } else { a.scales };
        let indices = self.call.left().blocks.indices((self.matrix * m + row) * k, RUN);
        indices.take(k / RUN).map(move |index| *list.at(index))
    }

    /// Where a row of b starts among its stored codes.
    #[inline(always)]
    pub fn b_start(&self, column: usize) -> usize {
        (self.matrix * self.call.n + column) * self.call.k
    }

    #[inline(always)]
    pub fn result(&self, row: usize) -> Ptr<f32> {
        self.call.c.skip((self.matrix * self.call.m + row) * self.call.n)
    }
}

#[inline(always)]
pub unsafe fn run_of(codes: &Window, run: usize) -> [i8; RUN] {
    *codes.start.add(run * RUN).cast()
}

#[inline(always)]
pub fn sum_of(run: [i8; RUN]) -> i32 {
    // The codes are biased to be unsigned, and added up in four 16-bit fields.
    const EVEN: u64 = 0x00ff_00ff_00ff_00ff;
    let eights: [u64; RUN / 8] = unsafe { std::mem::transmute(run) };
    let biased = eights.map(|eight| eight ^ 0x8080_8080_8080_8080);
    let fields: u64 = biased.iter().map(|eight| (eight & EVEN) + (eight >> 8 & EVEN)).sum();
    (fields.wrapping_mul(0x0001_0001_0001_0001) >> 48) as i32 - 128 * RUN as i32
}
