// What one run of a step asked of the driver, after every check had passed.
import type { Block, BufferPool } from './buffer-pool.ts';
import type { Driver, Region, Scalars } from './driver.ts';
import { bytesOf } from './host.ts';
import type { CheckedKernel } from './kernel.ts';
import { type RandomKey, randomKey, type RandomSource } from './random.ts';
import { type Storage, Tensor } from './tensor.ts';

/** A step that uploads more at once is not worth keeping. */
const maxWriteBytes = 2 ** 16;

export interface Command {
  /** All that it is but for its integers. A temporary tensor appears as its number in the step. */
  readonly identity: readonly unknown[];
  /** Lengths, offsets, indices and the steps of random sources. */
  readonly integers: readonly number[];
  /** The greatest value of each. */
  readonly limits: readonly number[];
  /** Queues it again, with other integers if they are given. */
  issue(integers?: readonly number[]): void;
}

const noIntegers = { integers: [], limits: [] };

export class Recording {
  readonly commands: Command[] = [];
  /** Set by anything that issuing the commands again would not repeat. */
  spoiled = false;
  readonly #temporaries = new Map<Storage, number>();
  #temporaryCount = 0;
  readonly #blocks = new Set<Block>();
  /** Older tensors, with the buffers that they had. */
  readonly #inputs = new Map<Storage, Block>();
  readonly #kernels = new Set<CheckedKernel>();
  /** By the two words of their keys. */
  readonly #sources = new Map<string, Required<RandomSource>>();
  #held: Block[] = [];

  constructor(
    private readonly driver: Driver,
    private readonly pool: BufferPool,
  ) {}

  /** Whether its kernels and the tensors that it does not hold are still there. */
  get isIntact(): boolean {
    for (const [storage, block] of this.#inputs)
      if (storage.disposed || storage.block !== block) return false;
    for (const kernel of this.#kernels) if (kernel.disposed) return false;
    return true;
  }

  /** `storage` has just been given a buffer. */
  noteTemporary(storage: Storage): void {
    this.#temporaries.set(storage, this.#temporaryCount++);
    this.#blocks.add(storage.block);
  }

  noteKey({ key0, key1 }: RandomKey, source: Required<RandomSource>): void {
    this.#sources.set(`${key0} ${key1}`, source);
  }

  noteLaunch(
    kernel: CheckedKernel,
    tensors: readonly Tensor[],
    regions: Record<string, Region>,
    given: Scalars,
  ): void {
    const { scalarNames, ranges } = kernel;
    const scalars = { ...given };
    const counts = Object.keys(ranges);
    const keys = this.#keysIn(scalarNames, scalars);
    const moving = [...counts, ...keys.flatMap(({ names }) => names)];
    this.#kernels.add(kernel);
    this.commands.push({
      identity: [
        kernel,
        ...scalarNames.map((name) => moving.includes(name) || scalars[name]),
        ...keys.flatMap(({ source }) => [source.seed, source.stream]),
        ...tensors.flatMap((tensor) => this.#placeOf(tensor)),
      ],
      integers: [...counts.map((name) => scalars[name]), ...keys.map(({ source }) => source.step)],
      limits: [
        ...counts.map((name) => ranges[name][1]),
        ...keys.map(() => Number.MAX_SAFE_INTEGER),
      ],
      issue: (integers) => {
        let moved = scalars;
        if (integers) {
          moved = { ...scalars };
          counts.forEach((name, at) => (moved[name] = integers[at]));
          keys.forEach(({ names, source }, at) => {
            const key = randomKey({ ...source, step: integers[counts.length + at] });
            [moved[names[0]], moved[names[1]]] = [key.key0, key.key1];
          });
        }
        this.pool.retryAfterTrim(() => kernel.issue(regions, moved));
      },
    });
  }

  noteWrite(tensor: Tensor, given: Uint8Array): void {
    if (given.length > maxWriteBytes) return void (this.spoiled = true);
    const [{ region, dtype }, bytes] = [tensor, new Uint8Array(given)];
    const integers = dtype === 'i32' ? [...new Int32Array(bytes.buffer)] : [];
    this.commands.push({
      identity: ['write', dtype === 'i32' || bytes.join(), ...this.#placeOf(tensor)],
      integers,
      limits: integers.map(() => 2 ** 31 - 1),
      issue: (moved) => this.driver.write(region, moved ? bytesOf(Int32Array.from(moved)) : bytes),
    });
  }

  noteClear(tensor: Tensor): void {
    const { region } = tensor;
    const identity = ['clear', ...this.#placeOf(tensor)];
    this.commands.push({ identity, ...noIntegers, issue: () => this.driver.clear(region) });
  }

  /** A replay hands `call` tensors in the same memory, which no scope owns. */
  noteCall(tensors: readonly Tensor[], call: (tensors: readonly Tensor[]) => void): void {
    const views = tensors.map(({ storage, region, dtype, shape }) => {
      const lasting = this.#temporaries.has(storage)
        ? { ...storage, scope: undefined, dispose() {} }
        : storage;
      return new Tensor(lasting, region.byteOffset, dtype, shape);
    });
    const identity = ['call', ...tensors.flatMap((tensor) => this.#placeOf(tensor))];
    this.commands.push({ identity, ...noIntegers, issue: () => call(views) });
  }

  /**
   * Takes the temporaries' buffers out of the pool, right after the step. It fails if the step has
   * left a tensor other than `result`, or if the pool has let one of them go.
   */
  hold(result?: Tensor): boolean {
    const blocks = [...this.#blocks].filter((block) => block !== result?.storage.block);
    if (!blocks.every((block) => block.isIdle)) return false;
    if (result) this.#inputs.set(result.storage, result.storage.block);
    this.#held = blocks;
    for (const block of blocks) this.pool.reclaim(block);
    return true;
  }

  release(): void {
    for (const block of this.#held.splice(0)) this.pool.release(block);
  }

  #placeOf({ storage, region }: Tensor): unknown[] {
    const number = this.#temporaries.get(storage);
    if (number === undefined) this.#inputs.set(storage, storage.block);
    return [number ?? storage, region.byteOffset, region.byteLength];
  }

  /** The pairs of scalars, such as `key2` and `key3`, that hold a key made during the step. */
  #keysIn(scalarNames: readonly string[], scalars: Scalars) {
    return scalarNames.flatMap((name) => {
      const number = Number(/^key(\d+)$/.exec(name)?.[1]);
      if (number % 2 !== 0) return [];
      const names = [name, `key${number + 1}`];
      const source = this.#sources.get(`${scalars[names[0]]} ${scalars[names[1]]}`);
      return source ? [{ names, source }] : [];
    });
  }
}
