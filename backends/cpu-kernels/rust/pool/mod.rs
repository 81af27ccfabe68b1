//! A persistent pool that runs one parallel loop at a time.
//!
//! The caller publishes a job, opens the gate and claims tasks like any worker. Then it shuts the
//! gate and waits only for workers that have passed it, so one that is asleep, slow to start or
//! short of a core delays nothing.
//!
//! Each thread starts with its own run of neighbouring tasks. It so meets the same data in one
//! kernel after another, and may keep what it has prepared from task to task.
#[cfg(target_os = "linux")]
mod placement;
#[cfg_attr(target_arch = "wasm32", path = "wasm.rs")]
#[cfg_attr(not(target_arch = "wasm32"), path = "native.rs")]
mod platform;
mod share;
#[cfg(test)]
mod tests;

use crate::{Error, Result};
use platform::{Signal, Spin};
use share::Share;
use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32};

/// The top bit of the gate. The others count the workers inside.
const OPEN: u32 = 1 << 31;

type Task<'a> = &'a (dyn Fn(usize, usize) + Sync);

#[repr(align(128))]
struct Job<'a> {
    task: Task<'a>,
    memory: platform::MemorySize,
}

/// The tasks that a thread starts with.
fn first_share(thread: usize, tasks: usize, sharers: usize) -> Range<usize> {
    let size = tasks / sharers;
    let start = |thread: usize| thread * size + thread.min(tasks % sharers);
    start(thread)..start(thread + 1)
}

#[derive(Default)]
pub struct Pool {
    /// One for each thread. All are empty between jobs, unless one has failed.
    shares: Vec<Share>,
    #[cfg(target_os = "linux")]
    placement: placement::Placement,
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
        Self { shares: (0..threads).map(|_| Share::default()).collect(), ..Self::default() }
    }

    pub fn threads(&self) -> usize {
        self.shares.len()
    }

    /// Runs `task(i, thread)` for each `i` below `tasks`. Only the pool's `Context` calls it.
    pub(crate) fn run(&self, tasks: usize, task: Task) -> Result {
        if tasks <= 1 || self.threads() == 1 {
            (0..tasks).for_each(|i| task(i, 0));
            return Ok(());
        }
        if self.failed.load(SeqCst) {
            return Err(Error::Fault);
        }
        assert!(u32::try_from(tasks).is_ok(), "a share holds 32-bit indices");
        let sharers = tasks.min(self.threads());
        for (thread, share) in self.shares[..sharers].iter().enumerate() {
            share.set(first_share(thread, tasks, sharers));
        }
        #[cfg(target_os = "linux")]
        self.placement.clear_this_cpu();
        let job = Job { task, memory: platform::memory_size() };
        self.job.store((&raw const job).cast_mut().cast(), SeqCst);
        self.gate.fetch_or(OPEN, SeqCst);
        self.posted.raise(sharers - 1);
        self.claim_tasks(&job, 0);
        self.gate.fetch_and(!OPEN, SeqCst);
        self.drained.wait_until(Spin::caller(), || self.gate.load(SeqCst) == 0);
        if self.failed.load(SeqCst) { Err(Error::Fault) } else { Ok(()) }
    }

    /// Reverses the order of the tasks within the share that each thread starts with.
    pub fn mirrored(task: usize, tasks: usize, threads: usize) -> usize {
        let sharers = tasks.min(threads);
        let mut shares = (0..sharers).map(|thread| first_share(thread, tasks, sharers));
        shares
            .find(|share| share.contains(&task))
            .map_or(task, |share| share.start + share.end - 1 - task)
    }

    /// The life of worker `index`, from 1 up: returns once the pool has been stopped.
    pub fn work(&self, index: usize) {
        #[cfg(target_os = "linux")]
        self.placement.enrol();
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
        self.posted.raise(self.threads());
    }

    fn claim_tasks(&self, job: &Job, thread: usize) {
        let finished = platform::survives(|| {
            while let Some(i) = self.shares[thread].take_first().or_else(|| self.steal(thread)) {
                (job.task)(i, thread);
            }
        });
        if !finished {
            self.failed.store(true, SeqCst);
        }
    }

    /// Moves tasks from another thread's share to this one's, and claims the first of them.
    fn steal(&self, thread: usize) -> Option<usize> {
        let (before, after) = self.shares.split_at(thread);
        let tasks = after[1..].iter().chain(before).find_map(Share::take_later_half)?;
        after[0].set(tasks.start + 1..tasks.end);
        Some(tasks.start)
    }

    fn leave(&self) {
        if self.gate.fetch_sub(1, SeqCst) == 1 {
            self.drained.raise(1);
        }
    }
}

#[cfg(target_arch = "wasm32")]
pub use platform::forbid_caller_to_sleep;
