import { checkInteger } from '../errors.ts';
import { centerContract, type CenterSpec } from './center.ts';
import type { FusedContract } from './fused.ts';
import { quantizeContract, type QuantizeSpec } from './quantize.ts';

/**
 * `center`, and then `quantize` to the nearest symmetric 8-bit `codes`, with one of `scales` for
 * each run of `groupRows` rows of a matrix. The centred values need never reach memory.
 */
export interface CenterQuantizeSpec {
  readonly op: 'center-quantize';
  readonly batch: number;
  readonly rows: number;
  readonly cols: number;
  readonly groupRows: number;
}

/** The most elements that may share a scale. */
export const maxCenteredGroup = 2 ** 16;

/** The two kernels whose work it does. */
export function partsOfCenterQuantize({ batch, rows, cols, groupRows }: CenterQuantizeSpec) {
  const centering: CenterSpec = { op: 'center', batch, rows, cols };
  const quantizing: QuantizeSpec = {
    op: 'quantize',
    ...{ batch, rows: 1, cols: rows * cols, group: groupRows * cols },
    format: { kind: 'symmetric', bits: 8 },
    rounding: 'nearest',
  };
  return { centering, quantizing };
}

export const centerQuantizeContract: FusedContract<CenterQuantizeSpec> = {
  operands(spec) {
    const { centering, quantizing } = partsOfCenterQuantize(spec);
    centerContract.operands(centering);
    checkInteger('groupRows', spec.groupRows, 1, spec.rows);
    checkInteger('the size of a group', spec.groupRows * spec.cols, 1, maxCenteredGroup);
    return quantizeContract.operands(quantizing);
  },
  decompose(spec, { x, codes, scales }, _, { empty, run }) {
    const { centering, quantizing } = partsOfCenterQuantize(spec);
    const centered = empty(x.shape);
    run(centering, { x, y: centered });
    run(quantizing, { x: centered, codes, scales });
  },
};
