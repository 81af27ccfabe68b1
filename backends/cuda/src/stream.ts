import { bytesOf, type WorkCounts } from '@lowbit/core';
import type { Address, Gpu, Params } from './addon.ts';
import { GraphCache } from './graphs.ts';
import { LaunchList } from './launch-list.ts';
import type { LoadedKernel } from './modules.ts';

/** A long step goes in pieces of so many launches, so that the GPU starts while the host goes on. */
const pieceLengths = [256, 768, 8192];

/** For fewer launches a graph saves nothing. */
const leastGraphLength = 4;

/** A longer upload is quicker through page-locked memory, although it ends a piece. */
const maxWriteLaunches = 8;

/** Early in a step a launch keeps its numbers, so that a short step has no launch to stash them. */
const leastLaunchesToStash = 32;

/** The parameters of a kernel in memory.cu, whose fields start with `to`. */
class MemoryKernel {
  readonly words: Params;
  readonly addresses: BigUint64Array;

  constructor(readonly kernel: LoadedKernel) {
    this.words = new Int32Array(kernel.bytes / 4);
    this.addresses = new BigUint64Array(this.words.buffer);
  }
}

/**
 * The GPU's work, in order. Within a step it is collected, so that a step that repeats an earlier
 * one can go as that one's graphs. Whatever cannot be collected first sends what came before it.
 */
export class Stream {
  readonly #pending = new LaunchList();
  readonly #graphs: GraphCache;
  readonly #copy: MemoryKernel;
  readonly #write: MemoryKernel;
  readonly #stashAddress: Address;
  /** The pending launch that fills the stash. */
  #stashIndex?: number;
  #collecting = false;
  #piece = 0;
  #launches = 0;
  #calls = 0;
  /** Of collected work, whose caller has already returned. */
  #failure?: Error;

  constructor(
    private readonly gpu: Gpu,
    kernels: ReadonlyMap<string, LoadedKernel>,
  ) {
    this.#graphs = new GraphCache(gpu);
    this.#copy = new MemoryKernel(kernels.get('copyWords') as LoadedKernel);
    this.#write = new MemoryKernel(kernels.get('writeWords') as LoadedKernel);
    this.#stashAddress = gpu.allocate(this.#write.words.byteLength);
  }

  get counts(): WorkCounts {
    return { launches: this.#launches, driverCalls: this.#calls + this.#graphs.calls };
  }

  beginStep(): void {
    this.#collecting = process.env.LOWBIT_CUDA_GRAPHS !== '0';
    this.#piece = 0;
  }

  endStep(): void {
    this.#collecting = false;
    this.flush();
  }

  launch(handle: number, blocks: number, threads: number, params: Params): void {
    if (!this.#collecting) return this.alone().launch(handle, blocks, threads, params);
    this.#launches++;
    this.#pending.add(handle, blocks, threads, params);
    if (this.#pending.length >= pieceLengths[Math.min(this.#piece, pieceLengths.length - 1)])
      this.flush();
  }

  clear(to: Address, words: number): void {
    if (this.#collecting) this.#copyWords(to, 0n, words);
    else this.alone().clear(to, words);
  }

  copy(to: Address, from: Address, bytes: number): void {
    if (this.#collecting && bytes % 4 === 0) this.#copyWords(to, from, bytes / 4);
    else this.alone().copy(to, from, bytes);
  }

  /** It may fill up the last word. */
  upload(to: Address, bytes: Uint8Array): void {
    const { kernel, words, addresses } = this.#write;
    const room = bytesOf(words).subarray(kernel.fields[2].offset);
    if (!this.#collecting || bytes.length > maxWriteLaunches * room.length)
      return this.alone().upload(to, bytes);
    for (let done = 0; done < bytes.length; done += room.length) {
      const part = bytes.subarray(done, done + room.length);
      addresses[0] = to + BigInt(done);
      words[2] = Math.ceil(part.length / 4);
      room.fill(0, part.length).set(part);
      this.launch(kernel.handle, Math.ceil(words[2] / kernel.threads), kernel.threads, words);
    }
  }

  /**
   * Puts numbers that change with each step, for the next launch, into device memory, and gives their
   * address. One launch carries those of many, so that a graph has one node to change. Undefined
   * where that would not pay.
   */
  stash(numbers: Params): Address | undefined {
    const pending = this.#pending;
    if (!this.#collecting || (this.#piece === 0 && pending.length < leastLaunchesToStash))
      return undefined;
    const { kernel, words, addresses } = this.#write;
    const first = kernel.fields[2].offset / 4;
    let params = this.#stashIndex === undefined ? undefined : pending.paramsAt(this.#stashIndex);
    if (!params || first + params[2] + numbers.length > params.length) {
      words.fill(0);
      addresses[0] = this.#stashAddress;
      this.#launches++;
      this.#stashIndex = pending.length;
      pending.add(kernel.handle, Math.ceil(words.length / kernel.threads), kernel.threads, words);
      params = pending.paramsAt(this.#stashIndex);
    }
    const used = params[2];
    params.set(numbers, first + used);
    params[2] += numbers.length;
    return this.#stashAddress + BigInt(4 * used);
  }

  /** The GPU, for one launch or copy that no graph holds. */
  alone(): Gpu {
    this.flush();
    this.#launches++;
    this.#calls++;
    return this.gpu;
  }

  /** Sends each launch of `work` at once, even within a step. */
  directly<T>(work: () => T): T {
    const collecting = this.#collecting;
    this.flush();
    this.#collecting = false;
    try {
      return work();
    } finally {
      this.#collecting = collecting;
    }
  }

  /** Hands the collected launches to the driver. A failure is kept for `check`. */
  flush(): void {
    const pending = this.#pending;
    if (pending.length === 0) return;
    try {
      if (pending.length >= leastGraphLength && this.#graphs.run(pending, this.#piece)) return;
      this.#calls += pending.length;
      for (let index = 0; index < pending.length; index++) this.gpu.launch(...pending.at(index));
    } catch (error) {
      this.#failure ??= error as Error;
    } finally {
      pending.clear();
      this.#stashIndex = undefined;
      this.#piece++;
    }
  }

  /** Throws, once, if the driver has refused any of the work so far. */
  check(): void {
    this.flush();
    const failure = this.#failure;
    this.#failure = undefined;
    if (failure) throw failure;
  }

  #copyWords(to: Address, from: Address, count: number): void {
    const { kernel, words, addresses } = this.#copy;
    addresses[0] = to;
    addresses[1] = from;
    words[4] = count;
    this.launch(kernel.handle, Math.ceil(count / (4 * kernel.threads)), kernel.threads, words);
  }
}
