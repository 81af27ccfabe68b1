import type { Scalars } from '@lowbit/core';

/** A kernel's operands by name, with one number for each element. */
export type Arrays = Record<string, ArrayLike<number>>;

/** A kernel as a pure function. It returns what it writes or updates, and changes no input. */
export type Evaluator<Spec> = (spec: Spec, inputs: Arrays, scalars: Scalars) => Arrays;

export function tabulate(length: number, valueAt: (index: number) => number): Float32Array {
  const values = new Float32Array(length);
  for (let i = 0; i < length; i++) values[i] = valueAt(i);
  return values;
}

export function clamp(value: number, min: number, max: number): number {
  return Math.min(Math.max(value, min), max);
}

/** As `tabulate`, but exact for i32 too. */
export function pick(length: number, valueAt: (index: number) => number): Float64Array {
  return new Float64Array(length).map((_, index) => valueAt(index));
}

/** The coordinates of a flat index in a row-major shape. */
export function coordinates(flat: number, shape: readonly number[]): number[] {
  const result = new Array<number>(shape.length);
  for (let axis = shape.length - 1; axis >= 0; flat = Math.floor(flat / shape[axis--])) {
    result[axis] = flat % shape[axis];
  }
  return result;
}
