import { roundUp } from '../dtype.ts';
import { checkChoice } from '../errors.ts';
import { hadamardContract, type HadamardSpec } from './along-axis.ts';
import { checkSizes, reads } from './contract.ts';
import type { FusedContract } from './fused.ts';
import { quantizeContract, type QuantizeSpec, type Rounding } from './quantize.ts';

/**
 * Takes each row, or each column, of `x [batch, rows, cols]` through three steps:
 *
 * 1. It is padded with zeros to a multiple of `block`, so `codes` may be longer than `x`.
 * 2. Each `block` of it gets the `hadamard` transform.
 * 3. It is quantized to symmetric `codes`, with one of `scales`.
 *
 * Two matrices that are so rotated along their summed axis keep their product. The rotated values
 * need never reach memory. Scalars: `key0` and `key1`, if stochastic.
 */
export interface HadamardQuantizeSpec {
  readonly op: 'hadamard-quantize';
  readonly batch: number;
  readonly rows: number;
  readonly cols: number;
  /** Of `x`. */
  readonly dtype: 'f32' | 'bf16';
  readonly per: 'row' | 'column';
  /** A power of two. */
  readonly block: number;
  readonly bits: number;
  readonly rounding: Rounding;
}

/** The two kernels whose work it does, and `x` as `[outer, length, inner]` around the rotated axis. */
export function partsOfHadamardQuantize(spec: HadamardQuantizeSpec) {
  const { batch, rows, cols, per, block, bits, rounding } = spec;
  const [outer, length, inner] = per === 'row' ? [batch * rows, cols, 1] : [batch, rows, cols];
  const padded = roundUp(length, block);
  const blocks = (outer * padded) / block;
  const rotating: HadamardSpec = { op: 'hadamard', outer: blocks, length: block, inner };
  const quantizing: QuantizeSpec = {
    op: 'quantize',
    batch,
    ...(per === 'row' ? { rows, cols: padded, group: padded } : { rows: padded, cols, group: per }),
    format: { kind: 'symmetric', bits },
    rounding,
  };
  return { outer, length, inner, padded, rotating, quantizing };
}

export const hadamardQuantizeContract: FusedContract<HadamardQuantizeSpec> = {
  scalars: (spec) => quantizeContract.scalars?.(partsOfHadamardQuantize(spec).quantizing) ?? [],
  operands(spec) {
    const { batch, rows, cols, dtype, per, block } = spec;
    checkSizes({ batch, rows, cols, block });
    checkChoice('dtype', dtype, ['f32', 'bf16']);
    checkChoice('per', per, ['row', 'column']);
    const { rotating, quantizing } = partsOfHadamardQuantize(spec);
    hadamardContract.operands(rotating);
    return { ...quantizeContract.operands(quantizing), x: reads(dtype, batch * rows * cols) };
  },
  decompose(spec, { x, codes, scales }, key, { assign, compute, empty, run }) {
    const { outer, length, inner, padded, rotating, quantizing } = partsOfHadamardQuantize(spec);
    let source = spec.dtype === 'f32' ? x : compute(x);
    if (padded > length) {
      const zeros = empty(codes.shape);
      assign(zeros, 0);
      const sizes = { outer, length: length * inner, targetLength: padded * inner, offset: 0 };
      const pasting = { op: 'paste', dtype: 'f32', ...sizes };
      run(pasting, { x: source, y: zeros });
      source = zeros;
    }
    const rotated = empty(codes.shape);
    run(rotating, { x: source, y: rotated });
    run(quantizing, { x: rotated, codes, scales }, key);
  },
};
