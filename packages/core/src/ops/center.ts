import { checkSizes, reads, writes } from './contract.ts';
import type { FusedContract } from './fused.ts';

/** `y = x - mean`, with one mean for each column of each matrix in f32 `[batch, rows, cols]`. */
export interface CenterSpec {
  readonly op: 'center';
  readonly batch: number;
  readonly rows: number;
  readonly cols: number;
}

export const centerContract: FusedContract<CenterSpec> = {
  operands({ batch, rows, cols }) {
    checkSizes({ batch, rows, cols });
    const length = batch * rows * cols;
    return { x: reads('f32', length), y: writes('f32', length) };
  },
  decompose({ batch, rows, cols }, operands, _, { assign, compute, lazy, reduce }) {
    const [x, y] = [operands.x, operands.y].map((tensor) => tensor.reshape([batch, rows, cols]));
    const means = compute(lazy(reduce('sum', x, [1])).div(rows));
    assign(y, lazy(x).sub(means));
  },
};
