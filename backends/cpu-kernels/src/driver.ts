import {
  bytesOf,
  type DeviceInfo,
  type Driver,
  type DriverKernel,
  gateLength,
  type KernelSpec,
  type KernelTable,
  LowbitError,
  messageOf,
  operandsOf,
  type Region,
  scalarNamesOf,
  throughGate,
} from '@lowbit/core';
import type { Field } from './call.ts';
import { encoders } from './ops/index.ts';

/** The kernel crate's `Context`, as one backend reaches it. Everything but `close` is synchronous. */
export interface Engine {
  /** An address, or 0 if there is no room. */
  alloc(bytes: number): number;
  free(address: number): void;
  write(address: number, bytes: Uint8Array): void;
  read(address: number, into: Uint8Array): void;
  clear(address: number, bytes: number): void;
  /** Runs a call to its end, and gives 0 or the number of a Rust `Error`. Throws on a trap. */
  launch(call: Float64Array): number;
  workspaceBytes(): number;
  close(): Promise<void>;
}

const outOfMemory = 1;
const unsupported = 2;

const addressOf = ({ buffer, byteOffset }: Region<number>): number => buffer + byteOffset;

/** The driver of both CPU backends. A buffer is an address, and a launch returns when it is done. */
export class CpuDriver implements Driver<number> {
  readonly kernels: KernelTable<number>;
  readonly #engine: Engine;
  readonly #constants = new Map<ArrayBufferView, number>();
  #failure: LowbitError | undefined;

  constructor(
    readonly info: DeviceInfo,
    engine: Engine,
    readonly maxBytes?: number,
  ) {
    this.#engine = engine;
    this.kernels = Object.fromEntries(
      Object.entries(encoders).map(([op, encode], opNumber) => [
        op,
        (spec: KernelSpec) => this.#prepare(spec, [opNumber, ...encode(spec as never)]),
      ]),
    );
  }

  alloc(bytes: number): number {
    this.#checkHealth();
    const address = this.#engine.alloc(bytes);
    if (address === 0) throw this.#noRoomFor(`${bytes} more bytes`);
    return address;
  }

  free(address: number): void {
    if (!this.#failure) this.#engine.free(address);
  }

  write(region: Region<number>, bytes: Uint8Array): void {
    this.#engine.write(addressOf(region), bytes);
  }

  clear(region: Region<number>): void {
    this.#engine.clear(addressOf(region), region.byteLength);
  }

  async read(region: Region<number>): Promise<Uint8Array> {
    this.#checkHealth();
    let bytes: Uint8Array;
    try {
      bytes = new Uint8Array(region.byteLength);
    } catch {
      throw this.#noRoomFor(`a copy of ${region.byteLength} bytes`);
    }
    this.#engine.read(addressOf(region), bytes);
    return bytes;
  }

  async finish(): Promise<void> {
    this.#checkHealth();
  }

  workspaceBytes(): number {
    return this.#engine.workspaceBytes();
  }

  close(): Promise<void> {
    return this.#engine.close();
  }

  /** Marks the device as lost: its memory can no longer be trusted, so all further work fails. */
  fail(reason: string, cause?: unknown): LowbitError {
    const message = `the ${this.info.backend} device was lost: ${reason}`;
    return (this.#failure ??= new LowbitError('device-failure', message, { cause }));
  }

  #prepare(spec: KernelSpec, fields: Field[]): DriverKernel<number> {
    const call = Float64Array.from(fields, (field) => this.#fixedValue(field));
    const slotsOf = (names: readonly string[]) =>
      fields.flatMap((name, at) =>
        typeof name === 'string' && names.includes(name) ? [{ name, at }] : [],
      );
    const operandSlots = slotsOf(Object.keys(operandsOf(spec)));
    const scalarSlots = slotsOf(scalarNamesOf(spec));
    return {
      launch: (operands, given) => {
        const scalars = operands.gate ? throughGate(this.#gateAt(operands.gate), given) : given;
        if (!scalars) return;
        for (const { name, at } of operandSlots) call[at] = addressOf(operands[name]);
        for (const { name, at } of scalarSlots) call[at] = scalars[name];
        this.#launch(spec.op, call);
      },
    };
  }

  /** All earlier work is done, so the host can look at a gate without waiting. */
  #gateAt(region: Region<number>): Float32Array {
    this.#checkHealth();
    const gate = new Float32Array(gateLength);
    this.#engine.read(addressOf(region), bytesOf(gate));
    return gate;
  }

  #fixedValue(field: Field): number {
    if (typeof field !== 'object') return typeof field === 'string' ? 0 : Number(field);
    let address = this.#constants.get(field);
    if (address === undefined) {
      address = this.alloc(field.byteLength);
      this.#engine.write(address, bytesOf(field));
      this.#constants.set(field, address);
    }
    return address;
  }

  #launch(op: string, call: Float64Array): void {
    this.#checkHealth();
    let status: number;
    try {
      status = this.#engine.launch(call);
    } catch (error) {
      throw this.fail(`its ${op} kernel trapped (${messageOf(error)})`, error);
    }
    if (status === 0) return;
    if (status === outOfMemory) throw this.#noRoomFor(`the workspace of ${op}`);
    if (status !== unsupported) throw this.fail(`its ${op} kernel crashed`);
    throw new LowbitError('unsupported', `this build of ${this.info.backend} has no ${op} kernel`);
  }

  #noRoomFor(what: string): LowbitError {
    return new LowbitError('out-of-memory', `${this.info.backend} has no memory left for ${what}`);
  }

  #checkHealth(): void {
    if (this.#failure) throw this.#failure;
  }
}
