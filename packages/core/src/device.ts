import { checkArguments, checkFunction, checkInstance } from './arguments.ts';
import { BufferPool, type MemoryUsage } from './buffer-pool.ts';
import { DataCache } from './data-cache.ts';
import { traceDecomposition, tracingDriver } from './decomposition.ts';
import type { Backend, DeviceInfo, Driver, OpenOptions, Scalars, WorkCounts } from './driver.ts';
import { byteLengthOf, describeTensor, type DType, elementCount, roundUp } from './dtype.ts';
import { badInput, checkInteger, describeValue, LowbitError } from './errors.ts';
import { memoryLimitBytes } from './machine-limits.ts';
import type { HostTensor } from './host.ts';
import { isRecord } from './is-record.ts';
import { CheckedKernel, isUnsupported, type Operands } from './kernel.ts';
import { flattened, type NestedValues } from './nested-values.ts';
import { type KernelSpec, maxElements, type OpName } from './ops/index.ts';
import { watchingKeys } from './random.ts';
import { Recording } from './recording.ts';
import { checkTensorType, type Storage, Tensor, tensorsIn } from './tensor.ts';
import type { TensorOf } from './tensor-types.ts';

export type Support = { ok: true } | { ok: false; reason: string };

export const maxThreads = 256;
const maxCachedKernels = 1024;

export function checkDevice(device: Device): void {
  checkInstance('the device', device, Device, 'what openDevice resolves to');
}

/** An open backend. Work is queued in order; only reading back and `finish` are awaited. */
export class Device {
  readonly info: DeviceInfo;
  /** How often each op has run as its decomposition. @internal */
  readonly decomposedRuns = new Map<OpName, number>();
  /** How often a kernel has been an outside library's, by its name. @internal */
  readonly libraryRuns = new Map<string, number>();
  /** Is told of all work while `record` runs. @internal */
  recording: Recording | undefined;
  readonly #driver: Driver;
  readonly #pool: BufferPool;
  readonly #kernels = new DataCache(
    maxCachedKernels,
    (spec: KernelSpec) => this.#prepare(spec),
    (kernel) => kernel.dispose(),
  );
  /** What the innermost open scope has made or been handed. */
  #scope: Storage[] | undefined;
  #closed = false;

  private constructor(driver: Driver) {
    this.info = driver.info;
    this.#driver = driver;
    this.#pool = new BufferPool(driver);
  }

  static async open(backend: Backend, options: OpenOptions = {}): Promise<Device> {
    if (options.threads !== undefined) checkInteger('threads', options.threads, 1, maxThreads);
    return new Device(await backend.open(options));
  }

  /** The kernels that a fused op's decomposition runs. Some may be fused themselves. @internal */
  static partsOf(spec: KernelSpec): KernelSpec[] {
    const parts: KernelSpec[] = [];
    traceDecomposition(new Device(tracingDriver((part) => parts.push(part))), spec);
    return parts;
  }

  /** A tensor of unspecified content. */
  empty<D extends DType = 'f32'>(shape: readonly number[], dtype = 'f32' as D): TensorOf<D> {
    checkArguments('empty(shape, dtype)', arguments, 2);
    this.checkOpen();
    checkTensorType(dtype, shape);
    const length = elementCount(shape);
    const bytes = roundUp(byteLengthOf(dtype, length), 4);
    const { backend, maxTensorBytes } = this.info;
    if (length > maxElements || bytes > maxTensorBytes) {
      throw new LowbitError(
        'out-of-memory',
        `${describeTensor({ dtype, shape })} needs ${bytes} bytes, but a tensor on ${backend} ` +
          `holds at most ${maxTensorBytes} bytes and ${maxElements} elements`,
      );
    }
    const storage: Storage = {
      device: this,
      driver: this.#driver,
      block: this.#pool.acquire(bytes),
      scope: undefined,
      disposed: false,
      dispose: () => {
        if (!storage.disposed) this.#pool.release(storage.block);
        storage.disposed = true;
      },
    };
    this.#adopt(storage);
    this.recording?.noteTemporary(storage);
    return new Tensor(storage, 0, dtype, shape);
  }

  zeros<D extends DType = 'f32'>(shape: readonly number[], dtype = 'f32' as D): TensorOf<D> {
    checkArguments('zeros(shape, dtype)', arguments, 2);
    return this.#filled(shape, dtype, (tensor) => {
      this.#driver.clear(tensor.region);
      this.recording?.noteClear(tensor);
    });
  }

  /** Copies one number for each element to the device. By default the shape is that of their nesting. */
  tensor<D extends DType = 'f32'>(
    values: NestedValues,
    shape?: readonly number[],
    dtype = 'f32' as D,
  ): TensorOf<D> {
    checkArguments('tensor(values, shape, dtype)', arguments, 3);
    if (shape !== undefined) return this.#filled(shape, dtype, (tensor) => tensor.write(values));
    const nested = flattened(values);
    return this.#filled(nested.shape, dtype, (tensor) => tensor.write(nested.flat));
  }

  /** Copies stored bytes, such as a tensor from a file, to the device. */
  upload<D extends DType>(host: HostTensor & { readonly dtype: D }): TensorOf<D> {
    checkArguments('upload(host)', arguments, 1);
    if (!isRecord(host) || host.dtype === undefined) {
      throw badInput(`upload takes an object { dtype, shape, bytes }, not ${describeValue(host)}`);
    }
    const { dtype, shape, bytes } = host;
    return this.#filled(shape, dtype, (tensor) => tensor.writeBytes(bytes));
  }

  /**
   * Runs synchronous `work`, and disposes the tensors that it made on this device, but for those in
   * its result. If it throws, all are disposed.
   */
  scope<T>(work: () => T): T {
    checkArguments('scope(work)', arguments, 1);
    checkFunction('the work of a scope', work);
    const outer = this.#scope;
    const made: Storage[] = (this.#scope = []);
    let kept: Tensor[] = [];
    if (!outer) {
      this.#pool.beginStep();
      this.#driver.beginStep?.();
    }
    try {
      const result = work();
      if (result instanceof Promise) {
        result.catch(() => undefined);
        throw badInput('the work of a scope must be synchronous: return tensors, then read them');
      }
      kept = tensorsIn(result);
      return result;
    } finally {
      this.#scope = outer;
      for (const { storage } of kept) if (storage.scope === made) this.#adopt(storage);
      for (const storage of made) if (storage.scope === made) storage.dispose();
      if (!outer) {
        this.#pool.endStep();
        this.#driver.endStep?.();
      }
    }
  }

  /** Takes the tensors inside `value` out of every open scope: the caller disposes them. */
  keep<T>(value: T): T {
    checkArguments('keep(value)', arguments, 1);
    for (const { storage } of tensorsIn(value))
      if (storage.device === this) storage.scope = undefined;
    return value;
  }

  /** Whether the innermost scope will free `tensor`, and it fills its whole buffer. @internal */
  isTemporary({ storage, byteLength }: Tensor): boolean {
    const isLocal = this.#scope !== undefined && storage.scope === this.#scope;
    return isLocal && !storage.disposed && storage.block.bytes === byteLength;
  }

  /**
   * Gives a temporary tensor that was disposed, and all its views, a new buffer of unspecified
   * content in the current scope.
   * @internal
   */
  reallocate({ storage, byteLength }: Tensor): void {
    storage.block = this.#pool.acquire(byteLength);
    storage.disposed = false;
    this.recording?.noteTemporary(storage);
    this.#adopt(storage);
  }

  /** Whether the backend has kernels of its own for an op. @internal */
  implements(op: OpName): boolean {
    return this.#driver.kernels[op] !== undefined;
  }

  /** Whether this exact kernel can run here. It also prepares it, so later runs compile nothing. */
  supports(spec: KernelSpec): Support {
    checkArguments('supports(spec)', arguments, 1);
    try {
      this.#prepared(spec);
      return { ok: true };
    } catch (error) {
      if (isUnsupported(error)) return { ok: false, reason: error.message };
      throw error;
    }
  }

  /**
   * Queues one kernel. Methods are compositions of these calls. Every operand and scalar that the
   * spec calls for must be there. Others may be too, so that one object can serve several kernels.
   */
  run(spec: KernelSpec, operands: Operands, scalars: Scalars = {}): void {
    checkArguments('run(spec, operands, scalars)', arguments, 3);
    const kernel = this.#pool.retryAfterTrim(() => this.#prepared(spec));
    const { library } = kernel;
    if (library) this.libraryRuns.set(library, (this.libraryRuns.get(library) ?? 0) + 1);
    if (!kernel.decomposed)
      return this.#pool.retryAfterTrim(() => kernel.launch(operands, scalars));
    // Each part is retried by itself, since the earlier ones may have updated an operand.
    kernel.launch(operands, scalars);
    this.decomposedRuns.set(spec.op, (this.decomposedRuns.get(spec.op) ?? 0) + 1);
  }

  /** Runs `work`, and notes what it queues. @internal */
  record<T>(work: () => T): [T, Recording] {
    const outer = this.recording;
    if (outer) outer.spoiled = true;
    const recording = (this.recording = new Recording(this.#driver, this.#pool));
    try {
      return [watchingKeys((key, source) => recording.noteKey(key, source), work), recording];
    } finally {
      this.recording = outer;
    }
  }

  /** Calls `call`. If this step is replayed it is called again, and what it queues is not recorded. @internal */
  everyTime(tensors: readonly Tensor[], call: (tensors: readonly Tensor[]) => void): void {
    const { recording } = this;
    recording?.noteCall(tensors, call);
    this.recording = undefined;
    try {
      call(tensors);
    } finally {
      this.recording = recording;
    }
  }

  /** Whether a fused op has a kernel of its own here. @internal */
  fuses(spec: KernelSpec): boolean {
    if (!this.implements(spec.op)) return false;
    return !this.#pool.retryAfterTrim(() => this.#prepared(spec)).decomposed;
  }

  /** The kernels, by name, that the driver might have chosen for a spec and did not. @internal */
  otherCandidates(spec: KernelSpec): [string, CheckedKernel][] {
    return this.#prepared(spec).otherCandidates();
  }

  /** Resolves when all queued work is done. */
  async finish(): Promise<void> {
    checkArguments('finish()', arguments, 0);
    this.checkOpen();
    await this.#driver.finish();
  }

  /**
   * The time that the work queued by `enqueue` takes by the device's own clock. A device without
   * one runs nothing and gives undefined.
   * @internal
   */
  timeNs(enqueue: () => void): Promise<number> | undefined {
    this.checkOpen();
    return this.#driver.timeNs?.(enqueue);
  }

  /** Undefined where the backend does not count its launches. @internal */
  workCounts(): WorkCounts | undefined {
    return this.#driver.workCounts?.();
  }

  memory(): MemoryUsage {
    checkArguments('memory()', arguments, 0);
    this.checkOpen();
    return this.#pool.usage();
  }

  /** The most that its tensors can hold together. @internal */
  get maxBytes(): number {
    return this.#driver.maxBytes ?? memoryLimitBytes();
  }

  /** Frees the buffers that are kept for reuse, between phases of work that share few sizes. @internal */
  trim(): void {
    this.checkOpen();
    this.#pool.trim();
  }

  /** The most that tensors hold while `work` runs. @internal */
  peakBytesOf(work: () => void): number {
    this.#pool.recentPeakBytes = this.memory().liveBytes;
    work();
    return this.#pool.recentPeakBytes;
  }

  /** Releases every tensor, thread and driver object. Calling it again does nothing. */
  async close(): Promise<void> {
    if (this.#closed) return;
    this.#closed = true;
    this.#kernels.clear();
    this.#pool.forget();
    await this.#driver.close();
  }

  /** @internal */
  checkOpen(): void {
    if (this.#closed) {
      throw new LowbitError('disposed', `the ${this.info.backend} device has been closed`);
    }
  }

  #adopt(storage: Storage): void {
    storage.scope = this.#scope;
    this.#scope?.push(storage);
  }

  #filled(shape: readonly number[], dtype: DType, fill: (tensor: Tensor) => void): Tensor {
    const tensor = this.empty(shape, dtype);
    try {
      fill(tensor);
      return tensor;
    } catch (error) {
      tensor.dispose();
      throw error;
    }
  }

  #prepare(spec: KernelSpec): CheckedKernel {
    const kernel = new CheckedKernel(this, this.#driver, spec);
    try {
      if (kernel.decomposed) for (const part of Device.partsOf(spec)) this.#prepared(part);
    } catch (error) {
      if (!isUnsupported(error)) throw error;
      const lack = `${this.info.backend} has no ${spec.op} kernel for this spec`;
      throw new LowbitError('unsupported', `${lack}, nor its decomposition: ${error.message}`);
    }
    return kernel;
  }

  #prepared(spec: KernelSpec): CheckedKernel {
    this.checkOpen();
    return this.#kernels.get(spec);
  }
}
