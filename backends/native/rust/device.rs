use lowbit_cpu_kernels::{Context, Level};
use std::sync::Arc;
use std::thread::{Builder, JoinHandle};

/// A context with the threads of its pool.
pub struct Device {
    pub context: Context,
    workers: Vec<JoinHandle<()>>,
}

impl Device {
    pub fn open(level: Level, threads: usize, limit_bytes: u64) -> std::io::Result<Self> {
        let context = Context::new(level, threads, limit_bytes);
        let mut device = Self { context, workers: Vec::new() };
        for index in 1..threads {
            let pool = Arc::clone(device.context.pool());
            let worker = Builder::new().name(format!("lowbit-{index}"));
            device.workers.push(worker.spawn(move || pool.work(index))?);
        }
        Ok(device)
    }
}

impl Drop for Device {
    /// Waits for the threads, as Node may unload the addon's code next.
    fn drop(&mut self) {
        self.context.pool().stop();
        for worker in self.workers.drain(..) {
            // A worker's panic has already failed its launch.
            let _ = worker.join();
        }
    }
}
