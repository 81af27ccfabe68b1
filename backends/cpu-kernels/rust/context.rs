use crate::memory::{ALIGNMENT, Block, ask_for_huge_pages};
use crate::simd::Simd;
use crate::{Level, Pool, Ptr};
use std::collections::BTreeMap;
use std::mem::take;
use std::sync::Arc;

/// Why a call failed. `src/driver.ts` knows the numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    OutOfMemory = 1,
    /// The op's family was left out of this build.
    Unsupported = 2,
    /// A kernel panicked or trapped, or a worker was lost.
    Fault = 3,
}

pub type Result<T = ()> = std::result::Result<T, Error>;

/// The thread that runs a task.
#[derive(Clone, Copy)]
pub struct Worker {
    /// Below [`Context::threads`]. Which tasks a thread gets varies from run to run.
    pub index: usize,
    /// This thread's own memory: aligned, and of unspecified content before its first task.
    pub scratch: Ptr<u8>,
}

/// One device: its memory, threads and instruction set. Dropping it frees and stops them all.
pub struct Context {
    level: Level,
    pool: Arc<Pool>,
    tensors: BTreeMap<usize, Block>,
    workspace: Block,
    scratch: Block,
    tensor_bytes: u64,
    limit_bytes: u64,
}

/// Whole cache lines, so that threads do not share one.
fn padded(bytes: u64) -> u64 {
    bytes.checked_next_multiple_of(ALIGNMENT as u64).unwrap_or(u64::MAX)
}

impl Context {
    /// `threads` counts the caller; the host starts the others and has each call [`Pool::work`].
    /// Memory past `limit_bytes` is refused, where the system would grant it and kill the process.
    pub fn new(level: Level, threads: usize, limit_bytes: u64) -> Self {
        Self {
            level,
            pool: Arc::new(Pool::new(threads)),
            tensors: BTreeMap::new(),
            workspace: Block::default(),
            scratch: Block::default(),
            tensor_bytes: 0,
            limit_bytes,
        }
    }

    pub fn level(&self) -> Level {
        self.level
    }

    pub fn pool(&self) -> &Arc<Pool> {
        &self.pool
    }

    pub fn threads(&self) -> usize {
        self.pool.threads()
    }

    pub fn workspace_bytes(&self) -> u64 {
        self.workspace.bytes() + self.scratch.bytes()
    }

    /// The address of new memory for a tensor.
    pub fn alloc(&mut self, bytes: u64) -> Result<usize> {
        let block = self.block(bytes).or_else(|_| {
            take(&mut self.workspace);
            take(&mut self.scratch);
            self.block(bytes)
        })?;
        let address = block.start().at(0) as usize;
        self.tensor_bytes += block.bytes();
        self.tensors.insert(address, block);
        Ok(address)
    }

    pub fn free(&mut self, address: usize) {
        self.tensor_bytes -= self.tensors.remove(&address).map_or(0, |block| block.bytes());
    }

    /// Copies between areas that do not overlap; a long copy uses all threads.
    pub unsafe fn copy(&mut self, from: *const u8, to: *mut u8, bytes: usize) {
        const CHUNK: usize = 2 << 20;
        let (from, to) = (Ptr::new(from.cast_mut()), Ptr::new(to));
        // Page faults in a new array would cost several times the copy.
        ask_for_huge_pages(to, bytes);
        // Only an earlier fault can fail it, and that has been reported.
        let _ = self.pool.run(bytes.div_ceil(CHUNK), &|i, _| {
            let start = i * CHUNK;
            to.at(start).copy_from_nonoverlapping(from.at(start), CHUNK.min(bytes - start));
        });
    }

    /// Runs one encoded call to its end. Its addresses must be those of live tensors.
    pub unsafe fn launch(&mut self, call: &[f64]) -> Result {
        crate::ops::launch(call, self)
    }

    /// Aligned areas of these sizes in bytes, for all threads, of unspecified content. They last
    /// until the next call of this method. Sizes are u64 so that products cannot wrap on wasm32.
    /// A call that ran out of memory may be repeated, so ask before updating any operand in place.
    pub fn workspace<const N: usize>(&mut self, sizes: [u64; N]) -> Result<[Ptr<u8>; N]> {
        let total = sizes.iter().fold(0u64, |sum, &bytes| sum.saturating_add(padded(bytes)));
        if total > self.workspace.bytes() {
            take(&mut self.workspace);
            self.workspace = self.block(total)?;
        }
        let mut next = self.workspace.start();
        Ok(sizes.map(|bytes| {
            let area = next;
            next = next.skip(padded(bytes) as usize);
            area
        }))
    }

    /// Runs `task(i, worker)` for each `i` below `tasks`, and returns when all are done. A thread
    /// mostly gets runs of ascending tasks; a lone task runs on the caller with no synchronisation.
    ///
    /// Write the closure as `#[inline(always)] |i, worker| ...`: see [`Simd::vectorize`].
    pub fn parallel<S: Simd>(
        &mut self,
        tasks: usize,
        scratch_bytes: u64,
        task: impl Fn(usize, Worker) + Sync,
    ) -> Result {
        let stride = padded(scratch_bytes);
        let scratch = self.scratch(stride, tasks)?;
        self.pool.run(tasks, &|i, index| {
            let worker = Worker { index, scratch: scratch.skip(index * stride as usize) };
            S::vectorize(
                #[inline(always)]
                || task(i, worker),
            )
        })
    }

    fn scratch(&mut self, stride: u64, tasks: usize) -> Result<Ptr<u8>> {
        let total = stride.saturating_mul(if tasks > 1 { self.threads() as u64 } else { 1 });
        if total > self.scratch.bytes() {
            take(&mut self.scratch);
            self.scratch = self.block(total)?;
        }
        Ok(self.scratch.start())
    }

    fn block(&self, bytes: u64) -> Result<Block> {
        if bytes > self.limit_bytes.saturating_sub(self.tensor_bytes + self.workspace_bytes()) {
            return Err(Error::OutOfMemory);
        }
        Block::new(bytes)
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        self.pool.stop();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn context(limit_bytes: u64) -> Context {
        Context::new(Level::supported()[0].1, 1, limit_bytes)
    }

    #[test]
    fn workspace_areas_are_aligned_and_apart() {
        let [a, b, c] = context(1 << 20).workspace([1, 65, 3]).unwrap().map(|p| p.at(0) as usize);
        assert_eq!((a % ALIGNMENT, b - a, c - b), (0, 64, 128));
    }

    #[test]
    fn tensors_of_any_size_are_aligned() {
        let mut context = context(1 << 24);
        for bytes in [1, 65_532, 65_536, 65_540, 1 << 20] {
            assert_eq!(context.alloc(bytes).unwrap() % ALIGNMENT, 0);
        }
    }

    #[test]
    fn impossible_sizes_are_errors() {
        let mut context = context(u64::MAX);
        assert_eq!(context.workspace([u64::MAX, 64]).err(), Some(Error::OutOfMemory));
        assert_eq!(context.alloc(1 << 62), Err(Error::OutOfMemory));
    }

    #[test]
    fn a_tensor_may_take_the_room_of_the_workspace_but_no_more() {
        let mut context = context(1024);
        context.workspace([768]).unwrap();
        let tensor = context.alloc(768).unwrap();
        assert_eq!(context.alloc(512), Err(Error::OutOfMemory));
        context.free(tensor);
        assert!(context.alloc(1024).is_ok());
    }
}
