import { checkSizes, type Contract, reads, writes } from './contract.ts';

/** `y = x - mean`, with one mean for each column of each matrix in f32 `[batch, rows, cols]`. */
export interface CenterSpec {
  readonly op: 'center';
  readonly batch: number;
  readonly rows: number;
  readonly cols: number;
}

export const centerContract: Contract<CenterSpec> = {
  operands({ batch, rows, cols }) {
    checkSizes({ batch, rows, cols });
    const length = batch * rows * cols;
    return { x: reads('f32', length), y: writes('f32', length) };
  },
};
