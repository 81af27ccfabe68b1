// One of the caller's arrays, and its copy on the device. Either side may change between steps.
import { assign, badInput, checkOptions, type Device, StoredWeights } from '@lowbit/core';
import { methodOf, type OptimizerName, storeWeights } from './methods/index.ts';
import type { OptimizerOptions } from './settings.ts';
import { asBytes, type Parameter } from './weights.ts';

/** Give a shape where the method works by rows and columns. */
export type ArrayParameter =
  Float32Array | { readonly values: Float32Array; readonly shape: readonly number[] };

/** A longer array with no shape is not taken for a bias, which some papers exempt. */
const longestVector = 4096;

function shaped(name: string, given: ArrayParameter) {
  const values = given instanceof Float32Array ? given : given?.values;
  if (!(values instanceof Float32Array))
    throw badInput(`parameter ${name} must be a Float32Array, or { values, shape }`);
  if (given instanceof Float32Array) {
    return { values, shape: values.length > longestVector ? [1, values.length] : [values.length] };
  }
  // A model's own parameter objects may carry more than these two.
  if (given.shape === undefined) checkOptions(`parameter ${name}`, given, ['values', 'shape']);
  return { values, shape: given.shape ?? [values.length] };
}

/** The least magnitude that rounds to an infinite bf16. */
const bf16Overflow = 2 ** 128 - 2 ** 119;

export function checkFinite(what: string, values: Float32Array, limit = Infinity): void {
  for (let i = 0; i < values.length; i++) {
    if (!(Math.abs(values[i]) < limit)) throw badInput(`element ${i} of ${what} is ${values[i]}`);
  }
}

/** Stands in for a copy, which would undo what low-bit weights save. One changed element always shows. */
function digestOf(values: Float32Array): number {
  const words = new Int32Array(values.buffer, values.byteOffset, values.length);
  let digest = 0;
  for (let i = 0; i < words.length; i++) {
    digest = Math.imul(digest ^ words[i], 0x9e3779b1);
    digest ^= digest >>> 15;
  }
  return digest;
}

export class ArrayWeights {
  readonly values: Float32Array;
  readonly length: number;
  readonly weights: Parameter;
  /** The array's present values, in the method's storage. */
  readonly #stored: () => Parameter;
  readonly #device: Device;
  /** Of the array, when it last agreed with `weights`. */
  #digest: number;

  constructor(
    readonly name: string,
    given: ArrayParameter,
    device: Device,
    optimizer: OptimizerName,
    options: OptimizerOptions,
  ) {
    const { values, shape } = shaped(name, given);
    const { storeArray } = methodOf(optimizer);
    this.#stored = () => {
      checkFinite(`parameter ${name}`, values, bf16Overflow);
      return storeArray && options.quantize !== false
        ? storeArray(device, values, shape)
        : device.scope(() => storeWeights(optimizer, device.tensor(values, shape), options));
    };
    this.weights = this.#stored();
    [this.values, this.length, this.#device] = [values, values.length, device];
    this.#digest = digestOf(values);
  }

  /** If the caller has changed the array, checks it and gives what copies it. It runs inside a scope. */
  prepareChange(): (() => void) | undefined {
    if (this.values.length !== this.length) {
      throw badInput(`the array of parameter ${this.name} has been detached or resized`);
    }
    const digest = digestOf(this.values);
    if (digest === this.#digest) return undefined;
    const fresh = StoredWeights.of(this.#stored()).parts;
    return () => {
      for (const [part, tensor] of Object.entries(StoredWeights.of(this.weights).parts))
        assign(asBytes(tensor), asBytes(fresh[part]));
      this.#digest = digest;
    };
  }

  /** The weights on the device, at the time of the call. */
  read(): Promise<ArrayLike<number>> {
    return this.#device.scope(() => [StoredWeights.of(this.weights).masterValues().read()])[0];
  }

  overwriteArray(fresh: ArrayLike<number>): void {
    this.values.set(fresh);
    this.#digest = digestOf(this.values);
  }
}

/** Arrays that overlap would overwrite each other's steps. */
export function checkApart(members: readonly ArrayWeights[]): void {
  const latest = new Map<ArrayBufferLike, ArrayWeights>();
  for (const member of members.toSorted((a, b) => a.values.byteOffset - b.values.byteOffset)) {
    const { buffer, byteOffset } = member.values;
    const before = latest.get(buffer);
    if (before && before.values.byteOffset + before.values.byteLength > byteOffset) {
      throw badInput(
        `parameters ${before.name} and ${member.name} share their memory: give it once`,
      );
    }
    latest.set(buffer, member);
  }
}
