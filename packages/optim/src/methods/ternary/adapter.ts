// The paper's ternary factors for a model that is not built on nn, whose `Lora` serves any optimizer.
import {
  badInput,
  checkArguments,
  checkInteger,
  checkOptions,
  compute,
  type Device,
  type FloatTensor,
  type IntegerWeights,
  lazy,
  mm,
  normalValues,
  type QuantizedTensor,
  StoredWeights,
  type Tensor,
} from '@lowbit/core';
import { checkDevice, checkPositive } from '../../checks.ts';
import { checkTensor, weightsOf } from '../../weights.ts';
import { integerWeights, ternaryWeights } from './integer-weights.ts';

export interface TernaryAdapter {
  /** `[rank, inputs]`. */
  readonly down: IntegerWeights;
  /** `[outputs, rank]`. It starts at zero, so that the model does not change. */
  readonly up: IntegerWeights;
}

/**
 * A LoRA whose two factors hold only -1, 0 and 1, for weights of `shape` `[outputs, inputs]`. Their
 * product is scaled by `alpha / rank`, by default 16 / 8.
 */
export function ternaryAdapter(
  device: Device,
  shape: readonly number[],
  options: { rank?: number; alpha?: number; seed?: number; stream?: number } = {},
): TernaryAdapter {
  checkArguments('ternaryAdapter(device, shape, options)', arguments, 3);
  checkDevice(device);
  if (!Array.isArray(shape as unknown) || shape.length !== 2)
    throw badInput("an adapter's shape must be [outputs, inputs]");
  for (const size of shape) checkInteger('the size of an axis', size, 1, Number.MAX_SAFE_INTEGER);
  checkOptions('ternaryAdapter', options, ['rank', 'alpha', 'seed', 'stream']);
  const [outputs, inputs] = shape;
  const { rank = 8, alpha = 16, seed = 0, stream = 0 } = options;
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

/** `[outputs, inputs]`. */
function adaptedShape(adapter: TernaryAdapter): number[] {
  for (const part of ['down', 'up'] as const)
    StoredWeights.of(adapter?.[part], `an adapter's ${part}`, ['integer']);
  return [adapter.up.levels.shape[0], adapter.down.levels.shape[1]];
}

/** The f32 weights of the adapted layer. The frozen ones may be quantized. */
export function adaptedWeights(
  frozen: Tensor | QuantizedTensor,
  adapter: TernaryAdapter,
): FloatTensor {
  const shape = adaptedShape(adapter);
  const { down, up } = adapter;
  return down.levels.device.scope(() => {
    const values = StoredWeights.of(frozen, 'the frozen weights').values();
    checkTensor('the frozen weights', values, shape);
    const change = mm(weightsOf(up), weightsOf(down));
    return compute(lazy(change).add(values));
  });
}

/** The gradients of both factors, from that of {@link adaptedWeights}. */
export function adapterGradients(
  adapter: TernaryAdapter,
  grad: Tensor,
): Record<'down' | 'up', FloatTensor> {
  checkTensor('the gradient', grad, adaptedShape(adapter));
  const { down, up } = adapter;
  return grad.device.scope(() => ({
    down: mm(weightsOf(up), grad, { transposeA: true }),
    up: mm(grad, weightsOf(down), { transposeB: true }),
  }));
}
