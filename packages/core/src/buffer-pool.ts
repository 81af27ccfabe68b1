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
  /** Least recently released size first. */
  readonly #idle = new Map<number, unknown[]>();
  readonly #usage = { liveBytes: 0, peakBytes: 0, pooledBytes: 0, allocations: 0 };

  constructor(private readonly driver: Driver) {}

  usage(): MemoryUsage {
    return { ...this.#usage, workspaceBytes: this.driver.workspaceBytes?.() ?? 0 };
  }

  acquire(bytes: number): unknown {
    const usage = this.#usage;
    const idle = this.#idle.get(bytes);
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
    const idle = this.#idle.get(bytes) ?? [];
    idle.push(buffer);
    this.#idle.delete(bytes);
    this.#idle.set(bytes, idle);
    this.#usage.liveBytes -= bytes;
    this.#usage.pooledBytes += bytes;
  }

  /** Gives idle buffers back to the backend until at most `keepBytes` remain. */
  trim(keepBytes: number): void {
    for (const [bytes, idle] of this.#idle) {
      while (idle.length > 0 && this.#usage.pooledBytes > keepBytes) {
        this.driver.free(idle.pop());
        this.#usage.pooledBytes -= bytes;
      }
      if (idle.length > 0) return;
      this.#idle.delete(bytes);
    }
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
