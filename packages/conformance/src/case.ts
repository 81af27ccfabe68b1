import {
  type DType,
  integerRange,
  isFloat,
  type KernelSpec,
  normalValues,
  operandsOf,
  type Scalars,
  uniformValues,
} from '@lowbit/core';
import type { Arrays } from '@lowbit/reference/arrays';

export interface Outcome {
  inputs: Arrays;
  actual: Arrays;
  expected: Arrays;
}

/** Runs one kernel inside guard regions, on the device or on the reference. */
export type RunKernel = (spec: KernelSpec, inputs: Arrays) => Promise<Arrays>;

export interface Case {
  /** Starts with the op, and is enough to repeat the case: inputs are seeded from it. */
  name: string;
  spec: KernelSpec;
  scalars?: Scalars;
  inputs(data: SeededData): Arrays;
  /** Replaces inputs with ones that each side makes for itself, such as prepacked codes. */
  stage?(inputs: Arrays, run: RunKernel): Promise<Arrays>;
  /** Throws a `Mismatch`. The tolerance belongs to the kernel, never to a backend. */
  check(outcome: Outcome): void;
  /** The inputs hold NaN or infinity, so a `non-finite` error is a right answer too. */
  nonFinite?: boolean;
}

export const nonFiniteValues = [NaN, Infinity, -Infinity];

export function hashBytes(bytes: Uint8Array, hash = 0x811c9dc5): number {
  for (let i = 0; i < bytes.length; i++) hash = Math.imul(hash ^ bytes[i], 0x01000193);
  return hash >>> 0;
}

export class SeededData {
  readonly #seed: number;
  #stream = 0;

  constructor(name: string) {
    this.#seed = hashBytes(new TextEncoder().encode(name));
  }

  normal(length: number, std = 1): Float32Array {
    return normalValues(length, { seed: this.#seed, stream: this.#stream++ }, std);
  }

  uniform(length: number, min: number, max: number): Float32Array {
    const values = uniformValues(length, { seed: this.#seed, stream: this.#stream++ });
    return values.map((u) => min + u * (max - min));
  }

  /** Both ends are included. */
  integers(length: number, min: number, max: number): Float32Array {
    return this.uniform(length, 0, 1).map((u) => min + Math.floor(u * (max - min + 1)));
  }

  /** Normal values, in runs whose sizes spread over several decades. */
  spread(length: number, decades: number): Float32Array {
    const run = 23;
    const sizes = this.uniform(Math.ceil(length / run), -decades, 0).map((power) => 10 ** power);
    return this.normal(length).map((value, i) => value * sizes[Math.floor(i / run)]);
  }
}

/** Sizes just under, on and just over each width. */
export function around(...widths: number[]): number[] {
  return widths.flatMap((width) => [width - 1, width, width + 1]);
}

export function cycle<T>(choices: readonly T[], index: number): T {
  return choices[index % choices.length];
}

/** Values that use the whole of a type. */
export function valuesOf(data: SeededData, dtype: DType, length: number): Float32Array {
  if (isFloat(dtype)) return data.normal(length);
  const [min, max] = integerRange(dtype);
  return data.integers(length, Math.max(min, -(2 ** 23)), Math.min(max, 2 ** 23));
}

/** Such values for every operand that a kernel reads. */
export function randomOperands(spec: KernelSpec, data: SeededData): Record<string, Float32Array> {
  return Object.fromEntries(
    Object.entries(operandsOf(spec))
      .filter(([, { access }]) => access !== 'write')
      .map(([name, { dtype, length }]) => [name, valuesOf(data, dtype, length)]),
  );
}
