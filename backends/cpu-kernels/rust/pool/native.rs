//! How operating-system threads wait for each other.
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU32, AtomicUsize};
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

/// How long a thread polls before it sleeps. Waking takes tens of microseconds, which is more than
/// the gap between the kernels of one step.
pub struct Spin(Duration);

impl Spin {
    pub fn worker() -> Self {
        Self(Duration::from_micros(800))
    }

    pub fn caller() -> Self {
        Self(Duration::from_millis(1))
    }
}

/// A counter that threads can sleep on.
#[derive(Default)]
#[repr(align(128))]
pub struct Signal {
    count: AtomicU32,
    sleepers: AtomicUsize,
    lock: Mutex<()>,
    changed: Condvar,
}

impl Signal {
    pub fn count(&self) -> u32 {
        self.count.load(SeqCst)
    }

    /// Counts up, and wakes up to `wanted` sleepers.
    pub fn raise(&self, wanted: usize) {
        self.count.fetch_add(1, SeqCst);
        let sleepers = self.sleepers.load(SeqCst);
        if sleepers == 0 {
            return;
        }
        drop(self.lock.lock());
        if wanted >= sleepers {
            self.changed.notify_all();
        } else {
            (0..wanted).for_each(|_| self.changed.notify_one());
        }
    }

    /// Whoever makes `ready` true raises the signal afterwards.
    pub fn wait_until(&self, spin: Spin, ready: impl Fn() -> bool) {
        let start = Instant::now();
        while start.elapsed() < spin.0 {
            for _ in 0..64 {
                if ready() {
                    return;
                }
                std::hint::spin_loop();
            }
            // The awaited thread may need this very core.
            std::thread::yield_now();
        }
        let guard = self.lock.lock().unwrap_or_else(PoisonError::into_inner);
        self.sleepers.fetch_add(1, SeqCst);
        drop(self.changed.wait_while(guard, |()| !ready()));
        self.sleepers.fetch_sub(1, SeqCst);
    }
}

/// Runs `work`, and tells whether it ended without a panic.
pub fn survives(work: impl FnOnce()) -> bool {
    catch_unwind(AssertUnwindSafe(work)).is_ok()
}

/// Only WebAssembly threads can disagree about the size of memory.
#[derive(Clone, Copy)]
pub struct MemorySize;

pub fn memory_size() -> MemorySize {
    MemorySize
}

pub fn see_memory(_: MemorySize) {}
