import { checkArguments, describeArgument } from './arguments.ts';
import type { Block } from './buffer-pool.ts';
import type { Device } from './device.ts';
import { type Driver, type Region, viewAlignment } from './driver.ts';
import { bitsOf, byteLengthOf, describeTensor, type DType, dtypes, elementCount } from './dtype.ts';
import { badInput, checkChoice, checkInteger, LowbitError } from './errors.ts';
import { bytesOf, decodeValues, encodeValues, type Values } from './host.ts';
import { checkFloatRange, flattened, type NestedValues } from './nested-values.ts';
import { sameShape } from './shape.ts';
import type { HoldsFloats, HoldsIntegers, TensorLike } from './tensor-types.ts';

/** One buffer, shared by a tensor and its views. @internal */
export interface Storage {
  readonly device: Device;
  readonly driver: Driver;
  /** `Device.reallocate` may replace it. */
  block: Block;
  /** The scope that will dispose it, if any. */
  scope: object | undefined;
  disposed: boolean;
  dispose(): void;
}

export function checkTensorType(dtype: DType, shape: readonly number[]): void {
  if (!Array.isArray(shape)) {
    throw badInput(`a shape is a list of sizes, not ${describeArgument(shape)}`);
  }
  checkChoice('dtype', dtype, dtypes);
  for (const size of shape) checkInteger('the size of an axis', size, 1, Number.MAX_SAFE_INTEGER);
}

export function checkTensor(name: string, value: Tensor): void {
  if (!(value instanceof Tensor)) {
    throw badInput(`${name} must be a tensor, not ${describeArgument(value)}`);
  }
}

const longAxes = (shape: readonly number[]) => shape.filter((size) => size !== 1);

/** A dense, row-major array in a device's memory. Get one from a {@link Device}. */
export class Tensor {
  readonly dtype: DType;
  readonly shape: readonly number[];
  readonly length: number;
  readonly byteLength: number;
  /** @internal */
  readonly storage: Storage;
  #region: Region;

  /** @internal */
  constructor(storage: Storage, byteOffset: number, dtype: DType, shape: readonly number[]) {
    this.storage = storage;
    this.dtype = dtype;
    this.shape = shape.slice();
    this.length = elementCount(shape);
    this.byteLength = byteLengthOf(dtype, this.length);
    this.#region = { buffer: storage.block.buffer, byteOffset, byteLength: this.byteLength };
  }

  get device(): Device {
    return this.storage.device;
  }

  /** @internal */
  get region(): Region {
    this.device.checkOpen();
    if (this.storage.disposed) {
      throw new LowbitError('disposed', `the tensor ${describeTensor(this)} has been disposed`);
    }
    const { buffer } = this.storage.block;
    if (this.#region.buffer !== buffer) this.#region = { ...this.#region, buffer };
    return this.#region;
  }

  /** The same memory under another shape. */
  reshape<T extends Tensor>(this: T, shape: readonly number[]): TensorLike<T> {
    checkArguments('reshape(shape)', arguments, 1);
    checkTensorType(this.dtype, shape);
    if (elementCount(shape) !== this.length) {
      throw badInput(`cannot reshape ${describeTensor(this)} to [${shape.join(', ')}]`);
    }
    return new Tensor(this.storage, this.region.byteOffset, this.dtype, shape);
  }

  /**
   * Part of the same memory. Writing to it may spill up to the next multiple of 4 bytes.
   * @internal
   */
  view(byteOffset: number, dtype: DType, shape: readonly number[]): Tensor {
    checkTensorType(dtype, shape);
    const room = this.byteLength - byteLengthOf(dtype, elementCount(shape));
    checkInteger('the offset of a view', byteOffset, 0, room);
    if (byteOffset % viewAlignment !== 0) {
      throw badInput(`a view starts at a multiple of ${viewAlignment} bytes, not at ${byteOffset}`);
    }
    return new Tensor(this.storage, this.region.byteOffset + byteOffset, dtype, shape);
  }

  /**
   * Replaces the content with one number for each element, flat or nested as the shape is. A float
   * type rounds them. A value that the type cannot hold is refused.
   */
  write(values: NestedValues): void {
    checkArguments('write(values)', arguments, 1);
    const { flat, shape } = flattened(values);
    if (flat.length !== this.length) {
      throw badInput(`${describeTensor(this)} needs ${this.length} values, not ${flat.length}`);
    }
    if (shape.length > 1 && !sameShape(longAxes(shape), longAxes(this.shape))) {
      throw badInput(`values nested as [${shape.join(', ')}] do not fit ${describeTensor(this)}`);
    }
    const asStored =
      (this.dtype === 'f32' && flat instanceof Float32Array) ||
      (this.dtype === 'i8' && flat instanceof Int8Array);
    if (!asStored) checkFloatRange(this.dtype, flat);
    this.writeBytes(asStored ? bytesOf(flat) : encodeValues(this.dtype, flat));
  }

  /** Replaces the content with bytes in the stored layout. */
  writeBytes(bytes: Uint8Array): void {
    checkArguments('writeBytes(bytes)', arguments, 1);
    if (!ArrayBuffer.isView(bytes)) {
      throw badInput(`bytes must be a Uint8Array, not ${describeArgument(bytes)}`);
    }
    if (bytes.byteLength !== this.byteLength) {
      throw badInput(
        `${describeTensor(this)} needs ${this.byteLength} bytes, not ${bytes.byteLength}`,
      );
    }
    this.storage.driver.write(this.region, bytesOf(bytes));
    this.device.recording?.noteWrite(this, bytesOf(bytes));
  }

  /** Waits for queued work, and copies out the elements as f32. */
  read(this: HoldsFloats): Promise<Float32Array>;
  /** Waits for queued work, and copies out the elements as i32. */
  read(this: HoldsIntegers): Promise<Int32Array>;
  /** Waits for queued work, and copies out one number for each element: f32 or i32, by its dtype. */
  read(): Promise<Values>;
  async read(): Promise<Values> {
    checkArguments('read()', arguments, 0);
    const bytes = await this.readBytes();
    if (this.dtype === 'f32') return new Float32Array(bytes.buffer, bytes.byteOffset, this.length);
    return decodeValues(this.dtype, bytes, this.length);
  }

  /** Waits for queued work, and copies out the stored bytes. Unused bits of the last are zero. */
  async readBytes(): Promise<Uint8Array> {
    checkArguments('readBytes()', arguments, 0);
    if (this.device.recording) this.device.recording.spoiled = true;
    const bytes = await this.storage.driver.read(this.region);
    const usedBits = (bitsOf(this.dtype) * this.length) % 8;
    if (usedBits > 0) bytes[bytes.length - 1] &= (1 << usedBits) - 1;
    return bytes;
  }

  /** Frees the memory, for every reshaped view too. Calling it again does nothing. */
  dispose(): void {
    this.storage.dispose();
  }
}

function collectTensors(value: unknown, tensors: Tensor[], seen: Set<unknown>): Tensor[] {
  if (value instanceof Tensor) tensors.push(value);
  else if (typeof value === 'object' && value && !ArrayBuffer.isView(value) && !seen.has(value)) {
    seen.add(value);
    if (Array.isArray(value)) {
      for (let i = 0; i < value.length; i++) collectTensors(value[i], tensors, seen);
    } else if (value instanceof Map || value instanceof Set) {
      for (const part of value.values()) collectTensors(part, tensors, seen);
    } else {
      // Every scope ends here, and `Object.values` is several times slower.
      for (const name in value)
        if (Object.hasOwn(value, name)) collectTensors(value[name as keyof object], tensors, seen);
    }
  }
  return tensors;
}

/** Every tensor inside arrays, maps and objects, such as the parts of a quantized tensor. */
export function tensorsIn(value: unknown): Tensor[] {
  if (typeof value !== 'object') return [];
  return value instanceof Tensor ? [value] : collectTensors(value, [], new Set());
}

/** Those whose `dispose` is running, which may itself be `dispose(this)`. */
const disposing = new Set<object>();

/** Caches, layers and the like keep their tensors private, so they are asked. */
function disposeOwners(values: readonly unknown[]): void {
  for (const value of values) {
    if (typeof value !== 'object' || value === null || value instanceof Tensor) continue;
    if (!('dispose' in value) || typeof value.dispose !== 'function') continue;
    if (disposing.has(value) || tensorsIn(value).length > 0) continue;
    disposing.add(value);
    try {
      value.dispose();
    } finally {
      disposing.delete(value);
    }
  }
}

/**
 * Disposes every tensor inside the arguments: tensors, quantized tensors, arrays and objects. It
 * calls the `dispose` of an argument, or of an item of a list, that shows no tensor but has one.
 */
export function dispose(...values: unknown[]): void {
  disposeOwners(values);
  for (const value of values) if (Array.isArray(value)) disposeOwners(value);
  for (const tensor of tensorsIn(values)) tensor.dispose();
}

/** The bytes stored by every tensor inside the arguments. */
export function storedBytes(...values: unknown[]): number {
  return tensorsIn(values).reduce((bytes, tensor) => bytes + tensor.byteLength, 0);
}
