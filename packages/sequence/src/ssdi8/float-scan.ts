// The f32 scan.
import { assign, compute, lazy, reduce, type Tensor } from '@lowbit/core';

/** The operands of the `ssd` op, without the skip connection. */
export interface ScanOperands {
  /** `[batch, tokens, heads, headDim]`. */
  x: Tensor;
  /** `[batch, tokens, heads]`. */
  dt: Tensor;
  /** `[heads]`. */
  a: Tensor;
  /** `[batch, tokens, groups, stateDim]`. */
  b: Tensor;
  c: Tensor;
}

/** The recurrence itself, for one token. The chunked kernel would first rearrange the whole state. */
function scanToken({ x, dt, a, b, c }: ScanOperands, carried: Tensor): Tensor {
  const [[batch, , heads, headDim], [, , groups, stateDim]] = [x.shape, b.shape];
  const rows = [batch * groups, (heads / groups) * headDim];
  const steps = lazy(dt.reshape([batch, 1, heads, 1]));
  const [decay, input] = [x.device.empty(x.shape), compute(steps.mul(x))];
  assign(decay, steps.mul(a.reshape([heads, 1])).exp());
  const byRow = (values: Tensor) => values.reshape([...rows, 1]);
  const byColumn = (values: Tensor) => values.reshape([rows[0], 1, stateDim]);
  const state = carried.reshape([...rows, stateDim]);
  assign(state, lazy(state).mulAdd(byRow(decay), lazy(byRow(input)).mul(byColumn(b))));
  return reduce('sum', lazy(state).mul(byColumn(c)), [2]).reshape(x.shape);
}

/** It starts from zeros, or from `carried`, which then receives the state after the last token. */
export function floatScan(operands: ScanOperands, chunk: number, carried?: Tensor): Tensor {
  const { device, shape } = operands.x;
  const [batch, tokens, heads, headDim] = shape;
  const [, , groups, stateDim] = operands.b.shape;
  return device.scope(() => {
    if (carried && tokens === 1) return scanToken(operands, carried);
    const skip = device.zeros([heads]);
    const state = carried ?? device.zeros([batch, heads, headDim, stateDim]);
    const y = device.empty(shape);
    device.run(
      { op: 'ssd', batch, tokens, heads, headDim, groups, stateDim, chunk, precision: 'f32' },
      { ...operands, skip, state, y },
    );
    return y;
  });
}
