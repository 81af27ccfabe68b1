// A plan is what one op does for one spec: a list of launches with their parameters laid out in
// advance. Running it only fills in addresses and scalars.
import {
  bytesOf,
  greatestScalarsOf,
  type KernelSpec,
  operandsOf,
  roundUp,
  scalarNamesOf,
  type Scalars,
  viewAlignment,
} from '@lowbit/core';
import type { Address, Gpu } from './addon.ts';
import type { LoadedKernel } from './modules.ts';
import { AddressTable, type HeldScalars } from './resident.ts';
import type { Field } from './sources.ts';
import type { Stream } from './stream.ts';
import { TensorMap } from './tensor-map.ts';
import type { Choice, Tuner } from './tuner.ts';

/** Device memory: in an operand (by name), in the scratch memory, or in a constant. */
export class Place {
  constructor(
    readonly base: string | Address,
    readonly offset = 0,
  ) {}
}

/** No operand has this name. */
export const scratchBase = '(scratch)';

/** A null pointer, where a field would otherwise take the operand of its name. */
export const nowhere = new Place(0n);

export type Bases = Record<string, Address | undefined>;

/** How many blocks, or how many threads at least. Blocks may be smaller than the kernel allows. */
export type Grid = ({ blocks: number } | { threads: number }) & { blockThreads?: number };

/** A thread for each eight elements, as streaming kernels have it. */
export const octets = (length: number): Grid => ({ threads: Math.ceil(length / 8) });

/** The lanes that share `items`: the power of two that covers them, up to a warp. */
export const teamOf = (items: number) =>
  Math.min(32, 2 ** Math.ceil(Math.log2(Math.max(items, 1))));

/** The grid and the arguments of one launch. */
export type Launch = readonly [grid: Grid, args: object];

export interface PlanContext {
  readonly gpu: Gpu;
  /** All work goes through it. */
  readonly stream: Stream;
  readonly kernels: ReadonlyMap<string, LoadedKernel>;
  /** The address of a lasting copy of these bytes. */
  constant(bytes: Uint8Array): Address;
  heldScalars(): HeldScalars;
  readonly tuner: Tuner;
  /** For conformance: the candidate to take wherever there is one of this name. */
  readonly forced?: string;
  /** What planning has found: the candidates that were not taken, and a library that is called. */
  readonly notes: { passedOver: Set<string>; library?: string };
}

export function addressOf({ base, offset }: Place, bases: Bases): Address {
  const start = typeof base === 'string' ? bases[base] : base;
  if (start === undefined) return 0n;
  return offset === 0 ? start : start + BigInt(offset);
}

function writeNumber(params: DataView, { type, offset }: Field, value: number): void {
  if (type === 'float') params.setFloat32(offset, value, true);
  else params.setUint32(offset, value, true);
  if (type !== 'Divisor' || value === 0) return;
  // The multiplier is 2^(32 + shift) / value, rounded up, without its top bit.
  const shift = 32 - Math.clz32(value - 1);
  const multiplier = (1n << BigInt(32 + shift)) / BigInt(value) + 1n;
  params.setUint32(offset + 4, Number(BigInt.asUintN(32, multiplier)), true);
  params.setUint32(offset + 8, shift, true);
}

export class Plan {
  scratchBytes = 0;
  readonly #steps: ((bases: Bases, scalars: Scalars) => void)[] = [];
  readonly #pointees = new Set<Place['base'] | undefined>();
  readonly #tables: AddressTable[] = [];

  constructor(
    private readonly context: PlanContext,
    private readonly spec: KernelSpec,
  ) {}

  get multiprocessors(): number {
    return this.context.gpu.facts.multiprocessors;
  }

  get arch(): number {
    return this.context.gpu.facts.arch;
  }

  get gpuName(): string {
    return this.context.gpu.facts.name;
  }

  /** Whether this GPU has the kernel: some are Hopper's, or need much shared memory. */
  has(kernel: string): boolean {
    return this.context.kernels.has(kernel);
  }

  /** Whether the spec has an operand of this name. */
  takes(operand: string): boolean {
    return operand in operandsOf(this.spec);
  }

  /** Whether a launch so far has a pointer into this operand. */
  pointsTo(operand: string): boolean {
    return this.#pointees.has(operand);
  }

  /** Whether conformance has named the candidate to take. */
  get isForced(): boolean {
    return this.context.forced !== undefined;
  }

  /** Adds the launches of the fastest of several candidates. */
  choose(choice: Choice): void {
    const { context, spec, scratchBytes } = this;
    const unnoted = { ...context, notes: { passedOver: new Set<string>() } };
    const trial = () => Object.assign(new Plan(unnoted, spec), { scratchBytes });
    const chosen =
      choice.candidates.find(({ name }) => name === context.forced) ??
      context.tuner.fastest(choice, spec, trial);
    for (const { name } of choice.candidates)
      if (name !== chosen.name) context.notes.passedOver.add(name);
    chosen.add(this);
  }

  /** A product that cuBLASLt has prepared, at the places of a, b, c and its workspace. */
  matmul(library: string, handle: number, places: readonly Place[]): void {
    this.context.notes.library = library;
    this.#steps.push((bases) => {
      const [a, b, c, workspace] = places.map((place) => addressOf(place, bases));
      this.context.stream.alone().matmul(handle, a, b, c, workspace);
    });
  }

  /** Zeros for those of a kernel's scalars that this spec does not take. */
  unusedScalars(names: readonly string[]): Record<string, number> {
    const used = scalarNamesOf(this.spec);
    return Object.fromEntries(
      names.filter((name) => !used.includes(name)).map((name) => [name, 0]),
    );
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

  /** Memory that holds zeros when a run starts. Other plans share it, so the run must restore them. */
  zeros(bytes: number): Place {
    return this.constant(new Uint8Array(2 ** Math.ceil(Math.log2(bytes))));
  }

  /** Adds the work that `add` plans for another spec, whose operands lie at `places`. */
  include(spec: KernelSpec, places: Record<string, Place | undefined>, add: (part: Plan) => void) {
    const part = new Plan(this.context, spec);
    add(part);
    for (const name in places) if (part.pointsTo(name)) this.#pointees.add(places[name]?.base);
    const all = Object.entries({ ...places, [scratchBase]: this.scratch(part.scratchBytes) });
    this.#steps.push((bases, scalars) => {
      const own: Bases = {};
      for (const [name, place] of all) own[name] = place && addressOf(place, bases);
      part.run(own, scalars);
    });
  }

  /** The addresses of these operands, for the launches that follow. */
  addressTable(operands: readonly string[]): Place {
    const table = new AddressTable(this.context.gpu, this.context.stream, operands);
    this.#tables.push(table);
    this.#steps.push((bases) => table.update(bases));
    return new Place(table.address);
  }

  clear(place: Place, bytes: number): Place {
    this.#steps.push((bases) => this.context.stream.clear(addressOf(place, bases), bytes / 4));
    return place;
  }

  copy(to: Place, from: Place, bytes: number): void {
    this.#steps.push((bases) =>
      this.context.stream.copy(addressOf(to, bases), addressOf(from, bases), bytes),
    );
  }

  /**
   * Each field of the kernel's struct takes the argument of its name. Without one, a pointer takes
   * the operand of its name (null if there is none), and a number takes the launch's scalar.
   * Without an argument, an array `x` takes `x0`, `x1`… in the same way. Its other elements are zero.
   * In a long step, the array `key` may be moved to where a pointer `stashedKey` then points.
   * `resize` gives the grid, numbers and tensor maps of each run, where they follow its scalars.
   */
  launch(name: string, grid: Grid, args: object, resize?: (scalars: Scalars) => Launch): void {
    const kernel = this.context.kernels.get(name);
    if (!kernel) throw new Error(`there is no kernel ${name}`);
    const { blockThreads = kernel.threads } = grid;
    const blocksOf = (of: Grid) =>
      'blocks' in of ? of.blocks : Math.ceil(of.threads / blockThreads);
    const params = new DataView(new ArrayBuffer(kernel.bytes));
    const words = new Int32Array(params.buffer);
    const scalarNames = scalarNamesOf(this.spec);
    const fills: ((bases: Bases, scalars: Scalars) => void)[] = [];
    const encode = ({ offset }: Field, map: TensorMap, bases: Bases) =>
      words.set(map.encoded(this.context.gpu, addressOf(map.place, bases)), offset / 4);
    for (const field of kernel.fields) {
      const { type, offset, index } = field;
      const argument = (args as Record<string, unknown>)[field.name];
      const value = index === undefined ? argument : (argument as unknown[] | undefined)?.[index];
      const key = `${field.name}${index ?? ''}`;
      if (type === 'pointer') {
        const place = value instanceof Place ? value : new Place(key);
        this.#pointees.add(place.base);
        fills.push((bases) => params.setBigUint64(offset, addressOf(place, bases), true));
      } else if (type === 'TensorMap') {
        if (value instanceof TensorMap && !resize)
          fills.push((bases) => encode(field, value, bases));
      } else if (typeof value === 'number' || typeof value === 'boolean') {
        writeNumber(params, field, Number(value));
      } else if (scalarNames.includes(key)) {
        fills.push((_, scalars) => writeNumber(params, field, scalars[key]));
      } else if (index === undefined) {
        throw new Error(`${name} needs a number for ${key}`);
      }
    }
    const stashed = kernel.fields.find((field) => field.name === 'stashedKey');
    if (stashed && scalarNames.some((key) => key.startsWith('key'))) {
      const offsets = kernel.fields.flatMap((field) => (field.name === 'key' ? field.offset : []));
      const key = new Int32Array(params.buffer, offsets[0], offsets.length);
      fills.push(() => {
        const address = this.context.stream.stash(key);
        if (address === undefined) return;
        key.fill(0);
        params.setBigUint64(stashed.offset, address, true);
      });
    }
    // A model's layers run with the same scalars, so sizes are worked out only when those change.
    let blocks = blocksOf(grid);
    let sizedFor: Scalars | undefined;
    let sizedMaps: [Field, TensorMap][] = [];
    this.#steps.push((bases, scalars) => {
      for (const fill of fills) fill(bases, scalars);
      if (resize && scalarNames.some((key) => scalars[key] !== sizedFor?.[key])) {
        const [sized, numbers] = resize(scalars);
        [blocks, sizedFor, sizedMaps] = [blocksOf(sized), { ...scalars }, []];
        for (const field of kernel.fields) {
          const value = (numbers as Record<string, unknown>)[field.name];
          if (typeof value === 'number') writeNumber(params, field, value);
          if (value instanceof TensorMap) sizedMaps.push([field, value]);
        }
      }
      for (const [field, map] of sizedMaps) encode(field, map, bases);
      this.context.stream.launch(kernel.handle, blocks, blockThreads, words);
    });
  }

  /** A launch whose sizes follow the spec's integer scalars. Its places may not. */
  launchSized(name: string, launchOf: (scalars: Scalars) => Launch): void {
    const greatest = greatestScalarsOf(this.spec);
    this.launch(
      name,
      ...launchOf(greatest),
      Object.keys(greatest).length > 0 ? launchOf : undefined,
    );
  }

  /** A launch that takes its scalars, out of `names`, through the {@link HeldScalars} in `held`. */
  launchHolding(name: string, grid: Grid, args: object, names: readonly string[]): void {
    const held = this.context.heldScalars();
    const used = scalarNamesOf(this.spec);
    const zeros = Object.fromEntries(names.map((each) => [each, 0]));
    const shared = { ...args, ...zeros, held: new Place(held.address) };
    const given = Object.fromEntries(used.map((each) => [each, undefined]));
    this.launch(name, grid, { ...shared, ...given, bringsScalars: true });
    this.launch(name, grid, { ...shared, bringsScalars: false });
    const [bringing, finding] = this.#steps.splice(-2);
    this.#steps.push((bases, scalars) => {
      const values = names.map((each) => (used.includes(each) ? Math.fround(scalars[each]) : 0));
      if (held.has(values)) return finding(bases, scalars);
      bringing(bases, scalars);
      held.values = values;
    });
  }

  dispose(): void {
    for (const table of this.#tables) table.dispose();
  }

  run(bases: Bases, scalars: Scalars): void {
    for (const step of this.#steps) step(bases, scalars);
  }
}
