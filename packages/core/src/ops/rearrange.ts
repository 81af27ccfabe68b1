// Kernels that move elements. All but `scatter-add` copy bits, whatever they mean.
import { bitsOf, type DType, dtypes, elementCount } from '../dtype.ts';
import { badInput, checkChoice, checkInteger } from '../errors.ts';
import { checkSizes, type Contract, maxElements, reads, updates, writes } from './contract.ts';
import type { FusedContract } from './fused.ts';

/** The types whose elements never straddle a 32-bit word. */
export const movableTypes = dtypes.filter((dtype) => 32 % bitsOf(dtype) === 0);

export const copyAxes = 5;

/** Dense `y[i0, …, i4] = x[offset + i0 strides[0] + … + i4 strides[4]]`: slices and transposes. */
export interface CopySpec {
  readonly op: 'copy';
  readonly dtype: DType;
  /** The length of `x`. */
  readonly length: number;
  readonly offset: number;
  /** Always {@link copyAxes} of each; leading sizes are 1 where fewer are needed. */
  readonly shape: readonly number[];
  readonly strides: readonly number[];
}

/** Overwrites `y[outer, offset + i]` with `x[outer, i]`, and leaves the rest of `y` alone. */
export interface PasteSpec {
  readonly op: 'paste';
  readonly dtype: DType;
  readonly outer: number;
  /** Of a row of `x`, and of `y`. */
  readonly length: number;
  readonly targetLength: number;
  readonly offset: number;
}

/** `paste` whose `offset` is a scalar. Elements narrower than a byte may move more slowly. */
export interface PasteAtSpec extends Omit<PasteSpec, 'op' | 'offset'> {
  readonly op: 'paste-at';
}

export function withOffset(spec: PasteAtSpec, offset = 0): PasteSpec {
  return { ...spec, op: 'paste', offset };
}

interface IndexedRows {
  readonly outer: number;
  readonly rows: number;
  readonly cols: number;
  /** The length of the i32 `indices`. */
  readonly count: number;
}

/** `y[outer, i, :] = x[outer, indices[i], :]`, or zeros for an index outside `0..rows-1`. */
export interface GatherSpec extends IndexedRows {
  readonly op: 'gather';
  readonly dtype: DType;
}

/**
 * The transpose of a gather, in f32: `y[outer, row, :]` is the sum, by ascending `i`, of the
 * `x[outer, i, :]` whose index is `row`. Other indices are ignored.
 */
export interface ScatterAddSpec extends IndexedRows {
  readonly op: 'scatter-add';
}

export const copyContract: Contract<CopySpec> = {
  operands({ dtype, length, offset, shape, strides }) {
    checkChoice('dtype', dtype, movableTypes);
    if (shape.length !== copyAxes || strides.length !== copyAxes)
      throw badInput(`a copy has ${copyAxes} axes`);
    for (const size of shape) checkSizes({ 'an axis': size, length });
    for (const step of [offset, ...strides])
      checkInteger('a stride or offset', step, 0, maxElements);
    const last = shape.reduce((index, size, axis) => index + (size - 1) * strides[axis], offset);
    checkInteger('the last index of a copy', last, 0, length - 1);
    return { x: reads(dtype, length), y: writes(dtype, elementCount(shape)) };
  },
};

export const pasteContract: Contract<PasteSpec> = {
  operands({ dtype, outer, length, targetLength, offset }) {
    checkChoice('dtype', dtype, movableTypes);
    checkSizes({ outer, length, targetLength });
    checkInteger('the offset of a paste', offset, 0, targetLength - length);
    return { x: reads(dtype, outer * length), y: updates(dtype, outer * targetLength) };
  },
};

export const pasteAtContract: FusedContract<PasteAtSpec> = {
  integerScalars: ({ length, targetLength }) => ({ offset: [0, targetLength - length] }),
  operands: (spec) => pasteContract.operands(withOffset(spec)),
  decompose: (spec, operands, { offset }, { run }) => run(withOffset(spec, offset), operands),
};

export const gatherContract: Contract<GatherSpec> = {
  operands({ dtype, outer, rows, cols, count }) {
    checkChoice('dtype', dtype, movableTypes);
    checkSizes({ outer, rows, cols, count });
    return {
      x: reads(dtype, outer * rows * cols),
      indices: reads('i32', count),
      y: writes(dtype, outer * count * cols),
    };
  },
};

export const scatterAddContract: Contract<ScatterAddSpec> = {
  operands({ outer, rows, cols, count }) {
    checkSizes({ outer, rows, cols, count });
    return {
      x: reads('f32', outer * count * cols),
      indices: reads('i32', count),
      y: writes('f32', outer * rows * cols),
    };
  },
};
