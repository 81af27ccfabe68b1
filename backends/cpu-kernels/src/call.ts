import { LowbitError, type OpName, type SpecOf } from '@lowbit/core';

/**
 * One field of the op's struct in `rust/ops`:
 * - a number or boolean that the spec fixes;
 * - the name of an operand (its address) or of a scalar, which is 0 if the spec does not take it;
 * - a constant table (its address), copied once for the life of the device. Tables are told apart
 *   by identity, so keep each in a cache.
 */
export type Field = number | boolean | string | ArrayBufferView;

/** Lays out the calls of one kernel. It may throw an `unsupported` error. */
export type Encoder<Op extends OpName> = (spec: SpecOf<Op>) => Field[];

/** Unless `fits`, refuses the spec: a fused op then runs as its decomposition. */
export function needs(fits: boolean, what: string): void {
  if (!fits) throw new LowbitError('unsupported', `the CPU kernel needs ${what}`);
}

/** No call has more numbers. */
export const maxCallLength = 512;

/** The fields of a `List`. */
export function list(items: readonly Field[][]): Field[] {
  return [items.length, ...items.flat()];
}
