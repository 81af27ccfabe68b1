import { LowbitError } from '@lowbit/core';
import { memoryLimitBytes } from '@lowbit/core/machine-limits';
import { type Engine, maxCallLength } from '@lowbit/cpu-kernels';
import { awaitCollection, urgeCollection } from './collection.ts';
import type { Compiled } from './module.ts';
import { canSleep, type Crew, Workers } from './workers.ts';

/** See `rust/lib.rs`. */
interface Exports {
  __wbindgen_start(): void;
  open(threads: number, limitBytes: number, maySleep: boolean): number;
  allocate(context: number, bytes: number): number;
  release(context: number, address: number): void;
  clear(address: number, bytes: number): void;
  launch(context: number, call: number, length: number): number;
  workspace_bytes(context: number): number;
  pool(context: number): number;
  stop(pool: number): void;
}

const pageBytes = 2 ** 16;
const pagesIn256MiB = 4096;

/** Phones and 32-bit systems may refuse to reserve all 4 GiB, so this settles for less. */
function reserveMemory(initial: number, maxBytes: number, shared: boolean): WebAssembly.Memory {
  for (let maximum = Math.floor(maxBytes / pageBytes); ; maximum >>= 1) {
    try {
      return new WebAssembly.Memory({ initial, maximum, shared });
    } catch (error) {
      if (maximum <= pagesIn256MiB) throw error;
    }
  }
}

/**
 * One instance with a memory of its own. wasm-bindgen's JavaScript allows a single instance, and
 * exports of numbers alone do not need it.
 */
export class WasmEngine implements Engine {
  readonly #workers = new Workers();
  /** All that refers to the memory, with `#callView`. A program may keep a closed device for long. */
  #instance?: Omit<Crew, 'pool'> & { exports: Exports };
  readonly #pool: number;
  readonly #context: number;
  readonly #callAddress: number;
  #callView: Float64Array = new Float64Array();

  static async create(
    { module, initialPages }: Compiled,
    threads: number,
    maxBytes: number,
  ): Promise<WasmEngine> {
    const memory = reserveMemory(initialPages, maxBytes, threads > 1);
    const importsFrom = WebAssembly.Module.imports(module)[0].module;
    const imports = { [importsFrom]: { memory, __wbindgen_init_externref_table() {} } };
    const { exports } = await WebAssembly.instantiate(module, imports);
    return new WasmEngine(exports as unknown as Exports, { module, memory, importsFrom }, threads);
  }

  private constructor(
    exports: Exports,
    crew: Omit<Crew, 'pool'>,
    private readonly threads: number,
  ) {
    exports.__wbindgen_start();
    this.#instance = { ...crew, exports };
    this.#context = exports.open(threads, memoryLimitBytes(), canSleep());
    this.#callAddress = this.alloc(maxCallLength * Float64Array.BYTES_PER_ELEMENT);
    this.#pool = exports.pool(this.#context);
  }

  get #live() {
    if (!this.#instance) throw new LowbitError('disposed', 'the wasm device has been closed');
    return this.#instance;
  }

  startWorkers(onLoss: (reason: string) => void): Promise<void> {
    const { module, memory, importsFrom } = this.#live;
    const crew = { module, memory, importsFrom, pool: this.#pool };
    return this.#workers.start(crew, this.threads - 1, onLoss);
  }

  alloc(bytes: number): number {
    return this.#live.exports.allocate(this.#context, bytes);
  }

  free(address: number): void {
    this.#live.exports.release(this.#context, address);
  }

  write(address: number, bytes: Uint8Array): void {
    new Uint8Array(this.#live.memory.buffer, address, bytes.length).set(bytes);
  }

  read(address: number, into: Uint8Array): void {
    into.set(new Uint8Array(this.#live.memory.buffer, address, into.length));
  }

  clear(address: number, bytes: number): void {
    this.#live.exports.clear(address, bytes);
  }

  launch(call: Float64Array): number {
    // Growing an unshared memory empties the views of it.
    if (this.#callView.length === 0) {
      this.#callView = new Float64Array(this.#live.memory.buffer, this.#callAddress, maxCallLength);
    }
    const view = this.#callView;
    for (let i = 0; i < call.length; i++) view[i] = call[i];
    return this.#live.exports.launch(this.#context, this.#callAddress, call.length);
  }

  workspaceBytes(): number {
    return this.#live.exports.workspace_bytes(this.#context);
  }

  async close(): Promise<void> {
    await this.#release();
    if (this.threads > 1) await awaitCollection();
  }

  /** Apart from `close`, so that nothing refers to the memory while that waits. */
  async #release(): Promise<void> {
    if (!this.#instance) return;
    const { memory, exports } = this.#instance;
    exports.stop(this.#pool);
    this.#instance = undefined;
    this.#callView = new Float64Array();
    await this.#workers.end();
    if (this.threads > 1) urgeCollection(memory);
  }
}
