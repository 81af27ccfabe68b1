// What a backend implements. `Device` wraps a driver and makes every check, so a driver only ever
// sees valid specs, and live operands of the right type and length that do not overlap an output.
import type { OpName, SpecOf } from './ops/index.ts';

/** What a device is: its backend, its hardware and its limits. */
export interface DeviceInfo {
  readonly backend: string;
  /** The processor or adapter, for people. */
  readonly name: string;
  /** The code path, such as `simd128`, `avx2` or `mma`. */
  readonly variant: string;
  /** `software` is a GPU API on the CPU. `emulated` is test equipment, and is never timed. */
  readonly kind: 'hardware' | 'software' | 'emulated';
  /** CPU threads that run kernels; 1 on a GPU. */
  readonly threads: number;
  /** The largest tensor that can be allocated. */
  readonly maxTensorBytes: number;
  /** Further facts for reports: driver version, features, clock. */
  readonly details: Readonly<Record<string, string | number | boolean>>;
}

/** Options that every backend is opened with. */
export interface OpenOptions {
  /** CPU threads; by default as many as the process may use. Results do not depend on it. */
  threads?: number;
  /**
   * For `wasm`: gives the URL or the bytes of the file with this name, from `dist/assets/wasm` of
   * the same version of lowbit. By default the file is found beside the package's code.
   */
  wasmFile?: (
    name: 'simd128.wasm' | 'relaxed-simd.wasm',
  ) =>
    | string
    | { href: string }
    | ArrayBuffer
    | Uint8Array
    | Promise<string | { href: string } | ArrayBuffer | Uint8Array>;
  /** For `wasm`: the most memory that it reserves and uses, from 64 MiB to the default of 4 GiB. */
  wasmMaxBytes?: number;
}

/** A backend is a value: importing it starts nothing. */
export interface Backend {
  readonly name: string;
  /** Rejects with an `unavailable` error that says why, and what to do. It never falls back. */
  open(options: OpenOptions): Promise<Driver>;
}

/** Views into a buffer start at multiples of this, the strictest alignment of any backend. */
export const viewAlignment = 256;

/**
 * An operand's place. A kernel may touch `byteLength` bytes rounded up to a multiple of 4, and
 * nothing else. The bits past the last element hold garbage: kernels and readers ignore them.
 */
export interface Region<Buffer = unknown> {
  readonly buffer: Buffer;
  readonly byteOffset: number;
  readonly byteLength: number;
}

/** The numbers that may change between launches of one kernel, such as a learning rate, by name. */
export type Scalars = Readonly<Record<string, number>>;

/** A kernel that a backend has prepared for one spec. It can be launched many times. */
export interface DriverKernel<Buffer = unknown> {
  /** Queues one run. Operands that the spec does not take are absent. */
  launch(operands: Readonly<Record<string, Region<Buffer>>>, scalars: Scalars): void;
  /** Frees what the kernel holds; launches already queued must still complete. */
  dispose?(): void;
  /** The name and version of an outside library that does its work. @internal */
  readonly library?: string;
  /** Where it was chosen among kernels that give the same bits: the others, by name. @internal */
  otherCandidates?(): [string, DriverKernel<Buffer>][];
}

/** Prepares a kernel for a spec, or throws an `unsupported` error with the reason. */
export type KernelTable<Buffer = unknown> = {
  readonly [Op in OpName]?: (spec: SpecOf<Op>) => DriverKernel<Buffer>;
};

/** Totals since a driver was opened. */
export interface WorkCounts {
  /** Kernels, clears, copies and uploads. */
  readonly launches: number;
  /** The calls that handed them to the GPU. */
  readonly driverCalls: number;
}

/**
 * Writes, clears, launches, reads and frees take effect in the order of their calls. A failure of
 * queued work rejects the next `read` or `finish`.
 */
export interface Driver<Buffer = unknown> {
  readonly info: DeviceInfo;
  readonly kernels: KernelTable<Buffer>;
  /** The most that all buffers can hold together. By default the machine's memory. */
  readonly maxBytes?: number;
  /** `bytes` is a multiple of 4 and the content is unspecified. Throws `out-of-memory`. */
  alloc(bytes: number): Buffer;
  free(buffer: Buffer): void;
  /** `bytes` fills the region exactly, and the caller may change it once this returns. */
  write(region: Region<Buffer>, bytes: Uint8Array): void;
  clear(region: Region<Buffer>): void;
  /** A copy, in its own ArrayBuffer, of what the region holds at the time of the call. */
  read(region: Region<Buffer>): Promise<Uint8Array>;
  finish(): Promise<void>;
  /** Runs `enqueue`, and gives the time that its work took by the device's own clock. */
  timeNs?(enqueue: () => void): Promise<number>;
  /** Bracket each outermost scope, whose work a driver may gather. Neither may throw. */
  beginStep?(): void;
  endStep?(): void;
  workCounts?(): WorkCounts;
  /** Bytes of scratch memory that the kernels hold. */
  workspaceBytes?(): number;
  /** Releases everything, buffers included. Nothing may keep the process alive afterwards. */
  close(): Promise<void>;
}
