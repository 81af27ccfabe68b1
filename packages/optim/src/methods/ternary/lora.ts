// A low-rank adapter whose two factors are ternary.
import {
  checkInteger,
  compute,
  dequantize,
  type Device,
  lazy,
  matmul,
  normalValues,
  type QuantizedTensor,
  Tensor,
} from '@lowbit/core';
import { checkPositive } from '../../settings.ts';
import { type IntegerWeights, weightsOf } from '../../weights.ts';
import { integerWeights, ternaryWeights } from './integer-weights.ts';

export interface TernaryAdapter {
  /** `[rank, inputs]`. */
  readonly down: IntegerWeights;
  /** `[outputs, rank]`. It starts at zero, so that the model does not change. */
  readonly up: IntegerWeights;
}

export function ternaryAdapter(
  device: Device,
  [outputs, inputs]: readonly number[],
  { rank = 8, alpha = 16, seed = 0, stream = 0 } = {},
): TernaryAdapter {
  checkInteger('rank', rank, 1, Math.min(outputs, inputs));
  checkPositive('alpha', alpha);
  return device.scope(() => {
    const start = device.tensor(normalValues(rank * inputs, { seed, stream }), [rank, inputs]);
    return {
      down: ternaryWeights(start, { seed, stream }),
      up: integerWeights(device, new Int8Array(outputs * rank), [outputs, rank], {
        scale: alpha / rank,
      }),
    };
  });
}

/** The f32 weights of the adapted layer. The frozen ones may be quantized. */
export function adaptedWeights(
  frozen: Tensor | QuantizedTensor,
  { down, up }: TernaryAdapter,
): Tensor {
  return down.levels.device.scope(() => {
    const change = matmul(weightsOf(up), weightsOf(down), { transposeB: true });
    return compute(lazy(change).add(frozen instanceof Tensor ? frozen : dequantize(frozen)));
  });
}

/** The gradients of both factors, from that of {@link adaptedWeights}. */
export function adapterGradients(
  { down, up }: TernaryAdapter,
  grad: Tensor,
): Record<'down' | 'up', Tensor> {
  return grad.device.scope(() => ({
    down: matmul(weightsOf(up), grad, { transposeA: true, transposeB: true }),
    up: matmul(grad, weightsOf(down)),
  }));
}
