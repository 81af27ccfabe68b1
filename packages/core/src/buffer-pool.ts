import type { Driver } from './driver.ts';
import { LowbitError } from './errors.ts';

export interface MemoryUsage {
  /** Held by tensors that have not been disposed. */
  liveBytes: number;
  peakBytes: number;
  /** Freed by tensors and kept for reuse. */
  pooledBytes: number;
  /** Scratch memory of the kernels. */
  workspaceBytes: number;
  /** How often the backend has been asked for a new buffer. */
  allocations: number;
}

/** Reuses buffers by exact size, so that a repeated step allocates nothing new. */
export class BufferPool {
  /** By size. `lastRelease` counts releases of any size. */
  readonly #idle = new Map<number, { buffers: unknown[]; lastRelease: number }>();
  #releases = 0;
  readonly #usage = { liveBytes: 0, peakBytes: 0, pooledBytes: 0, allocations: 0 };

  constructor(private readonly driver: Driver) {}

  usage(): MemoryUsage {
    return { ...this.#usage, workspaceBytes: this.driver.workspaceBytes?.() ?? 0 };
  }

  acquire(bytes: number): unknown {
    const usage = this.#usage;
    const idle = this.#idle.get(bytes)?.buffers;
    let buffer: unknown;
    if (idle?.length) {
      buffer = idle.pop();
      usage.pooledBytes -= bytes;
    } else {
      // Shapes that keep changing must not grow the pool without bound.
      this.trim(2 * usage.peakBytes);
      buffer = this.retryAfterTrim(() => this.driver.alloc(bytes));
      usage.allocations++;
    }
    usage.liveBytes += bytes;
    usage.peakBytes = Math.max(usage.peakBytes, usage.liveBytes);
    return buffer;
  }

  release(buffer: unknown, bytes: number): void {
    let idle = this.#idle.get(bytes);
    if (!idle) this.#idle.set(bytes, (idle = { buffers: [], lastRelease: 0 }));
    idle.buffers.push(buffer);
    idle.lastRelease = ++this.#releases;
    this.#usage.liveBytes -= bytes;
    this.#usage.pooledBytes += bytes;
  }

  /** Gives idle buffers back to the backend, the stalest sizes first, until at most `keepBytes` remain. */
  trim(keepBytes: number): void {
    if (this.#usage.pooledBytes <= keepBytes) return;
    const sizes = [...this.#idle].sort(([, a], [, b]) => a.lastRelease - b.lastRelease);
    for (const [bytes, { buffers: idle }] of sizes) {
      while (idle.length > 0 && this.#usage.pooledBytes > keepBytes) {
        this.driver.free(idle.pop());
        this.#usage.pooledBytes -= bytes;
      }
      if (idle.length > 0) return;
      this.#idle.delete(bytes);
    }
  }

  /** Lets go of idle buffers without freeing them, for a driver that is about to free everything. */
  forget(): void {
    this.#idle.clear();
    this.#usage.pooledBytes = 0;
  }

  /** Runs `allocate`; if memory runs out while buffers are idle, frees them and runs it again. */
  retryAfterTrim<T>(allocate: () => T): T {
    try {
      return allocate();
    } catch (error) {
      const outOfMemory = error instanceof LowbitError && error.code === 'out-of-memory';
      if (!outOfMemory || this.#usage.pooledBytes === 0) throw error;
      this.trim(0);
      return allocate();
    }
  }
}
