import type { Driver } from './driver.ts';
import { LowbitError } from './errors.ts';
import { SizeClasses } from './size-classes.ts';
import { ThrashDetector } from './thrash-detector.ts';

/** A device's memory, as `device.memory()` reports it. */
export interface MemoryUsage {
  /** Held by tensors that have not been disposed. */
  liveBytes: number;
  peakBytes: number;
  /** Held beyond `liveBytes`: buffers kept for reuse, and the spare ends of those in use. */
  pooledBytes: number;
  /** Scratch memory of the kernels. */
  workspaceBytes: number;
  /** How often the backend has been asked for a new buffer. */
  allocations: number;
}

/** A driver's buffer. Idle ones form a ring in the order of their release. */
export class Block {
  /** What its latest tensor asked for. */
  bytes = 0;
  /** The number of the step that released it, or 0 if none did. */
  step = 0;
  older: Block = this;
  newer: Block = this;

  constructor(
    readonly buffer: unknown,
    readonly capacity: number,
    /** Counts up in the order of allocation. */
    readonly serial = 0,
  ) {}

  get isIdle(): boolean {
    return this.newer !== this;
  }
}

/** The idle blocks of one capacity. The last is used next. */
interface Shelf {
  readonly blocks: Block[];
  /** The latest step that has put them in order. */
  sortedIn: number;
}

const newestFirst = (a: Block, b: Block) => b.serial - a.serial;

/** The cap, as a multiple of what the largest step needs. A size class may take 1.125 of it. */
const headroom = 1.15;
/** So little is not worth freeing. */
const leastCapBytes = 4 * 2 ** 20;

const isOutOfMemory = (error: unknown) =>
  error instanceof LowbitError && error.code === 'out-of-memory';

/**
 * Reuses buffers, so that a repeated step allocates nothing new. When shapes change, the least
 * recently used make way, so that the total stays near what the largest step needs by itself.
 */
export class BufferPool {
  readonly #classes: SizeClasses;
  readonly #thrashing = new ThrashDetector();
  /** By capacity. */
  readonly #idle = new Map<number, Shelf>();
  /** Joins the ends of the ring: `newer` is the oldest idle block, and `older` the newest. */
  readonly #ring = new Block(undefined, 0);
  /** As `peakBytes`, but its reader may lower it. */
  recentPeakBytes = 0;
  #liveBytes = 0;
  #peakBytes = 0;
  #allocations = 0;
  /** The capacities of the idle blocks, and of all. */
  #idleBytes = 0;
  #totalBytes = 0;
  #steps = 0;
  /** The number of the open step, or 0. */
  #step = 0;
  /** The `bytes` of the idle blocks that the open step released. */
  #stepIdleBytes = 0;
  /** The most that live tensors and one step's idle blocks have come to. */
  #neededBytes = 0;

  constructor(private readonly driver: Driver) {
    this.#classes = new SizeClasses(driver.info.maxTensorBytes);
  }

  usage(): MemoryUsage {
    return {
      liveBytes: this.#liveBytes,
      peakBytes: this.#peakBytes,
      pooledBytes: this.#totalBytes - this.#liveBytes,
      allocations: this.#allocations,
      workspaceBytes: this.driver.workspaceBytes?.() ?? 0,
    };
  }

  /** The cap leaves room for all the buffers that are used between this and `endStep`. */
  beginStep(): void {
    this.#step = ++this.#steps;
  }

  endStep(): void {
    this.#step = this.#stepIdleBytes = 0;
  }

  acquire(bytes: number): Block {
    const capacity = this.#classes.capacityFor(bytes);
    let block = this.#nextIdle(capacity);
    if (block) this.#unlink(block);
    else block = this.#allocate(bytes, capacity);
    block.bytes = bytes;
    return this.#lend(block);
  }

  /** Acquires this very block, which is idle, at the size that it last had. */
  reclaim(block: Block): void {
    this.#takeOffShelf(block);
    this.#lend(block);
  }

  #lend(block: Block): Block {
    this.#liveBytes += block.bytes;
    this.#peakBytes = Math.max(this.#peakBytes, this.#liveBytes);
    this.recentPeakBytes = Math.max(this.recentPeakBytes, this.#liveBytes);
    this.#neededBytes = Math.max(this.#neededBytes, this.#liveBytes + this.#stepIdleBytes);
    return block;
  }

  release(block: Block): void {
    const shelf = this.#idle.get(block.capacity);
    if (shelf) shelf.blocks.push(block);
    else this.#idle.set(block.capacity, { blocks: [block], sortedIn: this.#step });
    block.older = this.#ring.older;
    block.newer = this.#ring;
    block.older.newer = this.#ring.older = block;
    block.step = this.#step;
    if (this.#step > 0) this.#stepIdleBytes += block.bytes;
    this.#liveBytes -= block.bytes;
    this.#idleBytes += block.capacity;
  }

  /** Lets go of idle buffers without freeing them, for a driver that is about to free everything. */
  forget(): void {
    while (this.#idleBytes > 0) this.#takeOldest();
  }

  /** Frees the idle buffers. */
  trim(): void {
    while (this.#idleBytes > 0) this.driver.free(this.#takeOldest().buffer);
  }

  /** Runs `allocate`; if memory runs out while buffers are idle, frees them and runs it again. */
  retryAfterTrim<T>(allocate: () => T): T {
    try {
      return allocate();
    } catch (error) {
      if (!isOutOfMemory(error) || this.#idleBytes === 0) throw error;
      this.trim();
      return allocate();
    }
  }

  /** Where the driver gathers steps, a repeated step gets the same buffers in the same roles. */
  #nextIdle(capacity: number): Block | undefined {
    const shelf = this.#idle.get(capacity);
    if (shelf && shelf.sortedIn < this.#step && this.driver.endStep) {
      shelf.blocks.sort(newestFirst);
      shelf.sortedIn = this.#step;
    }
    return shelf?.blocks.pop();
  }

  #allocate(bytes: number, capacity: number): Block {
    this.#makeRoom(bytes, capacity);
    const sized = (size: number) =>
      new Block(
        this.retryAfterTrim(() => this.driver.alloc(size)),
        size,
        this.#allocations,
      );
    let block: Block;
    try {
      block = sized(capacity);
    } catch (error) {
      if (!isOutOfMemory(error) || capacity === bytes) throw error;
      block = sized(bytes);
    }
    this.#allocations++;
    this.#totalBytes += block.capacity;
    return block;
  }

  #makeRoom(bytes: number, capacity: number): void {
    const needed = Math.max(this.#neededBytes, this.#liveBytes + this.#stepIdleBytes + bytes);
    const cap = this.#thrashing.noteMiss(bytes, capacity)
      ? Infinity
      : Math.max(headroom * needed, leastCapBytes);
    // The second bound holds even where shapes keep changing within one step.
    while (
      (this.#idleBytes > 0 && this.#totalBytes + capacity > cap) ||
      this.#idleBytes > 2 * this.#peakBytes
    ) {
      const oldest = this.#takeOldest();
      this.#thrashing.noteEviction(oldest.capacity);
      this.driver.free(oldest.buffer);
    }
  }

  #takeOldest(): Block {
    const block = this.#ring.newer;
    this.#takeOffShelf(block);
    this.#totalBytes -= block.capacity;
    return block;
  }

  #takeOffShelf(block: Block): void {
    const { blocks } = this.#idle.get(block.capacity) as Shelf;
    blocks.splice(blocks.indexOf(block), 1);
    if (blocks.length === 0) this.#idle.delete(block.capacity);
    this.#unlink(block);
  }

  #unlink(block: Block): void {
    block.older.newer = block.newer;
    block.newer.older = block.older;
    block.older = block.newer = block;
    this.#idleBytes -= block.capacity;
    if (this.#step > 0 && block.step === this.#step) this.#stepIdleBytes -= block.bytes;
  }
}
