//! Keeps workers off the caller's CPU. Linux may wake a thread on the CPU of its waker and leave it
//! there for milliseconds, although another is idle: a short kernel then has one core for two.
use std::ffi::c_int;
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Mutex, PoisonError};

/// A bit for each CPU. A system with more refuses the calls, and places its threads as it likes.
type CpuSet = [u64; 16];

unsafe extern "C" {
    fn sched_getcpu() -> c_int;
    fn pthread_self() -> usize;
    fn sched_getaffinity(process: c_int, bytes: usize, cpus: *mut CpuSet) -> c_int;
    fn pthread_setaffinity_np(thread: usize, bytes: usize, cpus: *const CpuSet) -> c_int;
}

#[derive(Default)]
pub struct Placement {
    workers: Mutex<Vec<usize>>,
    /// One more than the CPU that all workers avoid, or 0.
    avoided: AtomicI32,
}

impl Placement {
    /// For a worker, which must then live for as long as `clear_this_cpu` is called.
    pub fn enrol(&self) {
        let mut workers = self.workers.lock().unwrap_or_else(PoisonError::into_inner);
        workers.push(unsafe { pthread_self() });
        self.avoided.store(0, SeqCst);
    }

    /// Gives the workers every other CPU that the caller may use, if there is one for each.
    /// It makes no system call unless the caller has moved.
    pub fn clear_this_cpu(&self) {
        let cpu = unsafe { sched_getcpu() };
        if cpu < 0 || self.avoided.swap(cpu + 1, SeqCst) == cpu + 1 {
            return;
        }
        let mut cpus = CpuSet::default();
        if unsafe { sched_getaffinity(0, size_of::<CpuSet>(), &mut cpus) } != 0 {
            return;
        }
        let workers = self.workers.lock().unwrap_or_else(PoisonError::into_inner);
        if cpus.iter().map(|word| word.count_ones() as usize).sum::<usize>() > workers.len() {
            cpus[cpu as usize / 64] &= !(1 << (cpu % 64));
        }
        for &worker in workers.iter() {
            unsafe { pthread_setaffinity_np(worker, size_of::<CpuSet>(), &cpus) };
        }
    }
}
