import { type CodedMatrix, type HadamardQuantizeSpec, LowbitError } from '@lowbit/core';
import type { Plan } from '../plan.ts';
import { fitsOperand, quantizeOperand } from './quantize-tiles.ts';

export function hadamardQuantize(plan: Plan, spec: HadamardQuantizeSpec): void {
  const { batch, rows, cols, dtype, per, block, bits, rounding } = spec;
  const quantizer = { source: 0, dtype, block, rounding, kept: true };
  const matrix: CodedMatrix = { rows: batch * rows, cols, kind: 'symmetric', bits, per, quantizer };
  if (!fitsOperand(matrix) || (per === 'column' && batch > 1)) {
    throw new LowbitError(
      'unsupported',
      'the CUDA kernel needs blocks of 64, no batch of columns, and rows of 16s for narrow codes',
    );
  }
  quantizeOperand(plan, matrix);
}
