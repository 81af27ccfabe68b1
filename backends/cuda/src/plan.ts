// A plan is what one op does for one spec: a list of launches with their parameters laid out in
// advance. Running it only fills in addresses and scalars.
import {
  bytesOf,
  type KernelSpec,
  roundUp,
  scalarNamesOf,
  type Scalars,
  viewAlignment,
} from '@lowbit/core';
import type { Address, Gpu } from './addon.ts';
import type { LoadedKernel } from './modules.ts';

/** Device memory: in an operand (by name), in the scratch memory, or in a constant. */
export class Place {
  constructor(
    readonly base: string | Address,
    readonly offset = 0,
  ) {}
}

/** No operand has this name. */
export const scratchBase = '(scratch)';

export type Bases = Record<string, Address | undefined>;

/** How many blocks to launch, or how many threads at least. */
export type Grid = { blocks: number } | { threads: number };

/** A thread for each eight elements, as streaming kernels have it. */
export const octets = (length: number): Grid => ({ threads: Math.ceil(length / 8) });

export interface PlanContext {
  readonly gpu: Gpu;
  readonly kernels: ReadonlyMap<string, LoadedKernel>;
  /** The address of a lasting copy of these bytes. */
  constant(bytes: Uint8Array): Address;
}

function addressOf({ base, offset }: Place, bases: Bases): Address {
  const start = typeof base === 'string' ? bases[base] : base;
  return start === undefined ? 0n : start + BigInt(offset);
}

export class Plan {
  scratchBytes = 0;
  readonly #steps: ((bases: Bases, scalars: Scalars) => void)[] = [];

  constructor(
    private readonly context: PlanContext,
    private readonly spec: KernelSpec,
  ) {}

  get multiprocessors(): number {
    return this.context.gpu.facts.multiprocessors;
  }

  /** Memory of unspecified content that lasts for one run. */
  scratch(bytes: number): Place {
    const place = new Place(scratchBase, this.scratchBytes);
    this.scratchBytes += roundUp(bytes, viewAlignment);
    return place;
  }

  constant(values: ArrayBufferView): Place {
    return new Place(this.context.constant(bytesOf(values)));
  }

  clear(place: Place, bytes: number): Place {
    this.#steps.push((bases) => this.context.gpu.clear(addressOf(place, bases), bytes / 4));
    return place;
  }

  copy(to: Place, from: Place, bytes: number): void {
    this.#steps.push((bases) =>
      this.context.gpu.copy(addressOf(to, bases), addressOf(from, bases), bytes),
    );
  }

  /**
   * Each field of the kernel's struct takes the argument of its name. Without one, a pointer takes
   * the operand of its name (null if there is none), and a number takes the launch's scalar.
   */
  launch(name: string, grid: Grid, args: object): void {
    const kernel = this.context.kernels.get(name);
    if (!kernel) throw new Error(`there is no kernel ${name}`);
    const blocks = 'blocks' in grid ? grid.blocks : Math.ceil(grid.threads / kernel.threads);
    const params = new DataView(new ArrayBuffer(kernel.bytes));
    const fills: ((bases: Bases, scalars: Scalars) => void)[] = [];
    for (const { name: field, type, offset } of kernel.fields) {
      const value = (args as Record<string, unknown>)[field];
      const setNumber = (number: number) =>
        params[type === 'float' ? 'setFloat32' : 'setUint32'](offset, number, true);
      if (type === 'pointer') {
        const place = value instanceof Place ? value : new Place(field);
        fills.push((bases) => params.setBigUint64(offset, addressOf(place, bases), true));
      } else if (typeof value === 'number' || typeof value === 'boolean') {
        setNumber(Number(value));
      } else if (scalarNamesOf(this.spec).includes(field)) {
        fills.push((_, scalars) => setNumber(scalars[field]));
      } else {
        throw new Error(`${name} needs a number for ${field}`);
      }
    }
    this.#steps.push((bases, scalars) => {
      for (const fill of fills) fill(bases, scalars);
      this.context.gpu.launch(kernel.handle, blocks, kernel.threads, params.buffer);
    });
  }

  run(bases: Bases, scalars: Scalars): void {
    for (const step of this.#steps) step(bases, scalars);
  }
}
