// The f32 scan.
import type { Tensor } from '@lowbit/core';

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

/** It starts from zeros, or from `carried`, which then receives the state after the last token. */
export function floatScan(operands: ScanOperands, chunk: number, carried?: Tensor): Tensor {
  const { device, shape } = operands.x;
  const [batch, tokens, heads, headDim] = shape;
  const [, , groups, stateDim] = operands.b.shape;
  return device.scope(() => {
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
