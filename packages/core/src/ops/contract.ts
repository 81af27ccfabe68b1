import type { DType } from '../dtype.ts';
import { checkInteger } from '../errors.ts';

/** Kernels index elements with 32 bits, so no tensor or operand is longer. */
export const maxElements = 2 ** 31 - 1;

/** What a kernel asks of one tensor. Only the element count matters: the spec gives the shape. */
export interface Operand {
  readonly dtype: DType;
  readonly length: number;
  /** `write`: every element is overwritten, and none is read first. `update`: in place. */
  readonly access: 'read' | 'write' | 'update';
}

/** The least and the greatest value of each name. */
export type Ranges = Readonly<Record<string, readonly [min: number, max: number]>>;

export interface Contract<Spec> {
  /** Refuses a bad spec, and lists the tensors that this one takes. */
  operands(spec: Spec): Record<string, Operand>;
  /** The numbers that each launch takes. They can change without preparing anything anew. */
  scalars?(spec: Spec): readonly string[];
  /** More scalars: lengths and offsets, which each launch holds to these ranges. */
  integerScalars?(spec: Spec): Ranges;
}

export const reads = (dtype: DType, length: number): Operand => ({ dtype, length, access: 'read' });

export const writes = (dtype: DType, length: number): Operand => ({
  dtype,
  length,
  access: 'write',
});

export const updates = (dtype: DType, length: number): Operand => ({
  dtype,
  length,
  access: 'update',
});

/** Kernels never see an empty axis. */
export function checkSizes(sizes: Record<string, number>): void {
  for (const name in sizes) checkInteger(name, sizes[name], 1, maxElements);
}
