//! How WebAssembly threads wait for each other.
use core::arch::wasm32;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32};

static CALLER_MAY_SLEEP: AtomicBool = AtomicBool::new(true);

/// For a browser's main thread, where waiting traps. It then polls until its workers are done.
pub fn forbid_caller_to_sleep() {
    CALLER_MAY_SLEEP.store(false, Relaxed);
}

/// How often a thread polls before it sleeps, as there is no clock. A poll takes about 1 ns.
pub struct Spin(u64);

impl Spin {
    pub fn worker() -> Self {
        Self(200_000)
    }

    pub fn caller() -> Self {
        Self(if CALLER_MAY_SLEEP.load(Relaxed) { 500_000 } else { u64::MAX })
    }
}

/// A counter that threads can sleep on.
#[derive(Default)]
#[repr(align(128))]
pub struct Signal {
    count: AtomicU32,
    sleepers: AtomicU32,
}

impl Signal {
    pub fn count(&self) -> u32 {
        self.count.load(SeqCst)
    }

    /// Counts up, and wakes up to `wanted` sleepers.
    pub fn raise(&self, wanted: usize) {
        self.count.fetch_add(1, SeqCst);
        if self.sleepers.load(SeqCst) > 0 {
            unsafe { wasm32::memory_atomic_notify(self.count.as_ptr().cast(), wanted as u32) };
        }
    }

    /// Whoever makes `ready` true raises the signal afterwards.
    pub fn wait_until(&self, spin: Spin, ready: impl Fn() -> bool) {
        if (0..spin.0).any(|_| ready()) {
            return;
        }
        self.sleepers.fetch_add(1, SeqCst);
        loop {
            let seen = self.count();
            if ready() {
                break;
            }
            unsafe { wasm32::memory_atomic_wait32(self.count.as_ptr().cast(), seen as i32, -1) };
        }
        self.sleepers.fetch_sub(1, SeqCst);
    }
}

/// A trap cannot be caught here: it ends in JavaScript, which calls `Pool::abandon`.
pub fn survives(work: impl FnOnce()) -> bool {
    work();
    true
}

/// In pages.
pub type MemorySize = usize;

pub fn memory_size() -> MemorySize {
    wasm32::memory_size::<0>()
}

/// A thread may check bounds against an old size after another has grown the memory. Growing it by
/// nothing brings this thread up to date.
pub fn see_memory(pages: MemorySize) {
    if memory_size() < pages {
        wasm32::memory_grow::<0>(0);
    }
}
