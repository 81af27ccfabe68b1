import { checkSizes, reads, writes } from './contract.ts';
import type { FusedContract } from './fused.ts';

/**
 * `y = x * rstd * weight`, for f32 `x [rows, cols]` and `weight [cols]`. It also writes each row's
 * `rstd = 1 / sqrt(mean(x^2) + eps)`, for the backward pass. Scalars: `eps`.
 *
 * A row whose sum of squares is not finite in f32 gets NaN throughout.
 */
export interface RmsNormSpec {
  readonly op: 'rms-norm';
  readonly rows: number;
  readonly cols: number;
}

/** The gradients `dx` and `dweight`, from `dy` and the forward pass's `x`, `weight` and `rstd`. */
export interface RmsNormBackwardSpec {
  readonly op: 'rms-norm-backward';
  readonly rows: number;
  readonly cols: number;
}

export const rmsNormContract: FusedContract<RmsNormSpec> = {
  scalars: () => ['eps'],
  operands({ rows, cols }) {
    checkSizes({ rows, cols });
    const inputs = { x: reads('f32', rows * cols), weight: reads('f32', cols) };
    return { ...inputs, y: writes('f32', rows * cols), rstd: writes('f32', rows) };
  },
  decompose({ rows, cols }, operands, { eps }, { assign, lazy, reduce }) {
    const [x, y] = [operands.x, operands.y].map((tensor) => tensor.reshape([rows, cols]));
    const rstd = operands.rstd.reshape([rows, 1]);
    const squares = lazy(reduce('sum', lazy(x).square(), [1]));
    // This is 1, or NaN where the sum is infinite and the quotient would be an innocent 0.
    const one = squares.mulAdd(0, 1);
    assign(rstd, one.div(squares.div(cols).add(eps).sqrt()));
    assign(y, lazy(x).mul(rstd).mul(operands.weight));
  },
};

export const rmsNormBackwardContract: FusedContract<RmsNormBackwardSpec> = {
  operands({ rows, cols }) {
    checkSizes({ rows, cols });
    const matrix = reads('f32', rows * cols);
    const inputs = { x: matrix, weight: reads('f32', cols), rstd: reads('f32', rows), dy: matrix };
    return { ...inputs, dx: writes('f32', rows * cols), dweight: writes('f32', cols) };
  },
  decompose({ rows, cols }, operands, _, { assign, lazy, reduce }) {
    const [x, dy, dx] = ['x', 'dy', 'dx'].map((name) => operands[name].reshape([rows, cols]));
    const rstd = operands.rstd.reshape([rows, 1]);
    const normalized = lazy(x).mul(rstd);
    const weighted = lazy(dy).mul(operands.weight);
    const along = reduce('sum', weighted.mul(normalized), [1]);
    assign(along, lazy(along).div(cols));
    assign(dx, weighted.sub(normalized.mul(along)).mul(rstd));
    assign(operands.dweight, reduce('sum', normalized.mul(dy), [0]));
  },
};
