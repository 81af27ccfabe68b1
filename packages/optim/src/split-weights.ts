import { asF32, type Tensor } from '@lowbit/core';

/** Weights of about 24 bits in 3 bytes. A model computes with `high` alone. */
export interface SplitWeights {
  /** bf16. */
  readonly high: Tensor;
  /** i8: where the weight lies between the neighbours of `high`. */
  readonly correction: Tensor;
}

/** FlashOptim's weight splitting (Gonzalez Ortiz et al., 2026). `weights` is not changed. */
export function splitWeights(weights: Tensor): SplitWeights {
  const { device, shape, length } = weights;
  return device.scope(() => {
    const parts = { high: device.empty(shape, 'bf16'), correction: device.empty(shape, 'i8') };
    device.run({ op: 'split', length }, { x: asF32(weights, 'weights'), ...parts });
    return parts;
  });
}

/** A new f32 tensor of the weights at their full precision. */
export function mergeWeights({ high, correction }: SplitWeights): Tensor {
  const { device, shape, length } = high;
  return device.scope(() => {
    const y = device.empty(shape);
    device.run({ op: 'merge', length }, { high, correction, y });
    return y;
  });
}
