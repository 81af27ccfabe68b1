// The native addon (assets/cuda/addon): its interface, and how it is found.
import { type ErrorCode, LowbitError, messageOf } from '@lowbit/core';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { assetsFolder, cacheFolder, findPacked, hashOf } from './files.ts';

export type Address = bigint;

/** The words of a kernel's struct. */
export type Params = Int32Array;

export interface GpuFacts {
  name: string;
  /** The compute capability: 87 for sm_87. */
  arch: number;
  /** The newest CUDA that the driver runs: 12060 for 12.6. */
  driverVersion: number;
  multiprocessors: number;
  /** The most shared memory that a block can have. */
  sharedBytes: number;
  memoryBytes: number;
  /** Whether it shares the processor's memory. */
  integrated: boolean;
  emulated: boolean;
}

/** Work is queued on one stream. Whatever gives a promise waits on a worker thread. */
export interface Gpu {
  readonly facts: GpuFacts;
  /** Gives each kernel's handle. */
  loadModule(image: Uint8Array, kernelNames: string[]): Promise<number[]>;
  /** Gives every launch of a kernel so much shared memory, beside what it declares. */
  reserveShared(handle: number, bytes: number): void;
  /** Fills the 128 bytes of a parameter. It queues nothing. */
  encodeTensorMap(field: Uint8Array, tensor: Address, layout: Float64Array): void;
  launch(handle: number, blocks: number, threads: number, params: Params): void;
  /** An empty sequence of launches, which `launchGraph` queues in one call. */
  createGraph(): number;
  /** Adds the next node. Once the graph has been launched, it changes a node, but not its kernel. */
  setGraphNode(graph: number, node: number, ...launch: Parameters<Gpu['launch']>): void;
  launchGraph(graph: number): void;
  destroyGraph(graph: number): void;
  allocate(bytes: number): Address;
  free(address: Address): void;
  clear(to: Address, words: number): void;
  copy(to: Address, from: Address, bytes: number): void;
  upload(to: Address, bytes: Uint8Array): void;
  /** Fills `target`, which may be empty, once all earlier work is done. */
  download(from: Address, target: Uint8Array): Promise<Uint8Array>;
  /** Milliseconds between events around the work that `enqueue` queues. It starts once all is queued. */
  time(enqueue: () => void): Promise<number>;
  /** As `time` and `download`, but they stop the event loop until all queued work is done. */
  timeNow(enqueue: () => void): number;
  readWordNow(from: Address): number;
  /** Loads cuBLASLt, for the two functions below, and gives its version. */
  openCublas(library: string): number;
  /** Undefined if cuBLASLt has no kernel for the shape, which src/cublas.ts lays out. */
  prepareMatmul(shape: Float64Array): [handle: number, workspaceBytes: number] | undefined;
  matmul(handle: number, a: Address, b: Address, c: Address, workspace: Address): void;
  /** No other promise may be pending. */
  close(): Promise<void>;
}

export interface CompilerFacts {
  major: number;
  minor: number;
  archs: number[];
}

export interface Compiled {
  /** Empty when compiled for a virtual architecture. */
  cubin: Uint8Array;
  ptx: string;
  log: string;
}

export interface Addon {
  openGpu(driverLibrary: string): Promise<Gpu>;
  describeCompiler(libraries: string[]): Promise<CompilerFacts>;
  compile(
    libraries: string[],
    names: string[],
    texts: string[],
    options: string[],
  ): Promise<Compiled>;
}

export const addonSourceFolder = join(assetsFolder, 'addon');

export function addonFileName(cpu: string = process.arch): string {
  const files = readdirSync(addonSourceFolder).sort();
  const texts = files.map((file) => readFileSync(join(addonSourceFolder, file), 'utf8'));
  return `addon-linux-${cpu}-${hashOf(texts)}.node`;
}

/** One that was built here comes before a packed one. */
export function findAddon(): string | undefined {
  const name = addonFileName();
  const built = join(cacheFolder(), name);
  return existsSync(built) ? built : findPacked(name);
}

const errorCodes: unknown[] = ['unavailable', 'out-of-memory', 'disposed', 'device-failure'];

function rethrow(error: unknown): never {
  const { code } = (error ?? {}) as { code?: unknown };
  if (error instanceof LowbitError || !errorCodes.includes(code)) throw error;
  throw new LowbitError(
    code as ErrorCode,
    messageOf(error)
      .trim()
      .replace(/\s*\n\s*/g, ' '),
  );
}

/** The same object, with functions that fail with a LowbitError. */
function withLowbitErrors<T extends object>(native: T): T {
  const guard =
    (call: (...args: unknown[]) => unknown) =>
    (...args: unknown[]) => {
      try {
        const result = call(...args);
        return result instanceof Promise ? result.catch(rethrow) : result;
      } catch (error) {
        return rethrow(error);
      }
    };
  return Object.fromEntries(
    Object.entries(native).map(([key, value]) => [
      key,
      typeof value === 'function' ? guard(value) : value,
    ]),
  ) as T;
}

export function loadAddon(path: string): Addon {
  const module = { exports: {} as Addon };
  process.dlopen(module, path);
  const addon = withLowbitErrors(module.exports);
  return { ...addon, openGpu: (library) => addon.openGpu(library).then(withLowbitErrors) };
}
