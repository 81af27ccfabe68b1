//! A persistent pool that runs one parallel loop at a time.
//!
//! The caller publishes a job, opens the gate and claims tasks like any worker. Then it shuts the
//! gate and waits only for workers that have passed it, so one that is asleep, slow to start or
//! short of a core delays nothing.
#[cfg_attr(target_arch = "wasm32", path = "wasm.rs")]
#[cfg_attr(not(target_arch = "wasm32"), path = "native.rs")]
mod platform;
#[cfg(test)]
mod tests;

use crate::{Error, Result};
use platform::{Signal, Spin};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, AtomicUsize};

/// The top bit of the gate. The others count the workers inside.
const OPEN: u32 = 1 << 31;

type Task<'a> = &'a (dyn Fn(usize, usize) + Sync);

#[repr(align(128))]
struct Job<'a> {
    task: Task<'a>,
    tasks: usize,
    next: AtomicUsize,
    memory: platform::MemorySize,
}

#[derive(Default)]
pub struct Pool {
    threads: usize,
    /// Lives on the caller's stack, and is valid for workers inside the gate.
    job: AtomicPtr<()>,
    gate: AtomicU32,
    /// Raised for each job, and to stop.
    posted: Signal,
    /// Raised when the last worker leaves a shut gate.
    drained: Signal,
    stopped: AtomicBool,
    failed: AtomicBool,
}

impl Pool {
    pub(crate) fn new(threads: usize) -> Self {
        Self { threads, ..Self::default() }
    }

    pub fn threads(&self) -> usize {
        self.threads
    }

    /// Runs `task(i, thread)` for each `i` below `tasks`. Only the pool's `Context` calls it.
    pub(crate) fn run(&self, tasks: usize, task: Task) -> Result {
        if tasks <= 1 || self.threads == 1 {
            (0..tasks).for_each(|i| task(i, 0));
            return Ok(());
        }
        let job = Job { task, tasks, next: AtomicUsize::new(0), memory: platform::memory_size() };
        self.job.store((&raw const job).cast_mut().cast(), SeqCst);
        self.gate.fetch_or(OPEN, SeqCst);
        self.posted.raise(tasks.min(self.threads) - 1);
        self.claim_tasks(&job, 0);
        self.gate.fetch_and(!OPEN, SeqCst);
        self.drained.wait_until(Spin::caller(), || self.gate.load(SeqCst) == 0);
        if self.failed.load(SeqCst) { Err(Error::Fault) } else { Ok(()) }
    }

    /// The life of worker `index`, from 1 up: returns once the pool has been stopped.
    pub fn work(&self, index: usize) {
        let mut seen = 0;
        while !self.stopped.load(SeqCst) {
            let enter = |gate| (gate & OPEN != 0).then(|| gate + 1);
            if self.gate.fetch_update(SeqCst, SeqCst, enter).is_ok() {
                let job = unsafe { &*self.job.load(SeqCst).cast::<Job>() };
                platform::see_memory(job.memory);
                self.claim_tasks(job, index);
                self.leave();
            }
            self.posted.wait_until(Spin::worker(), || self.posted.count() != seen);
            seen = self.posted.count();
        }
    }

    /// For a worker whose task has trapped, which skips all unwinding: fails the job, and lets the
    /// caller return.
    pub fn abandon(&self) {
        self.failed.store(true, SeqCst);
        self.leave();
    }

    pub fn stop(&self) {
        self.stopped.store(true, SeqCst);
        self.posted.raise(self.threads);
    }

    fn claim_tasks(&self, job: &Job, thread: usize) {
        let finished = platform::survives(|| {
            let claims = std::iter::repeat_with(|| job.next.fetch_add(1, Relaxed));
            claims.take_while(|&i| i < job.tasks).for_each(|i| (job.task)(i, thread));
        });
        if !finished {
            self.failed.store(true, SeqCst);
        }
    }

    fn leave(&self) {
        if self.gate.fetch_sub(1, SeqCst) == 1 {
            self.drained.raise(1);
        }
    }
}

#[cfg(target_arch = "wasm32")]
pub use platform::forbid_caller_to_sleep;
