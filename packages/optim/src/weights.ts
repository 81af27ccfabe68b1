// Makes and reads the optimizers' forms of weights. Core's `StoredWeights` defines them.
import {
  asF32,
  badInput,
  checkArguments,
  checkChoice,
  checkOptions,
  computeAll,
  defaultSplitFormat,
  describeTensor,
  type FloatTensor,
  type IntegerWeights,
  lazy,
  linearGroupSize,
  type LinearWeights,
  type LinearWidth,
  linearWidths,
  sameShape,
  type SplitFormat,
  splitFormatOfWeights,
  type SplitWeights,
  StoredWeights,
  Tensor,
} from '@lowbit/core';

/** An f32 tensor, or weights in fewer bits. Steps change them in place. */
export type Parameter = Tensor | SplitWeights | LinearWeights | IntegerWeights;

/** Refuses what is no tensor, or has another shape than `shape`. */
export function checkTensor(name: string, value: unknown, shape?: readonly number[]): void {
  if (!(value instanceof Tensor)) throw badInput(`${name} must be a tensor`);
  if (shape && !sameShape(value.shape, shape)) {
    throw badInput(
      `${name} must have the shape [${shape.join(', ')}], not ${describeTensor(value)}`,
    );
  }
}

/** Whether at most one axis is longer than 1. */
export function isVector(shape: readonly number[]): boolean {
  return shape.filter((size) => size > 1).length <= 1;
}

/** For exact copies: programs compute in f32, which does not hold every value of every type. */
export const asBytes = (tensor: Tensor) => tensor.view(0, 'u8', [tensor.byteLength]);

export interface SplitOptions {
  /** Default `bf16`. */
  high?: SplitFormat['high'];
  /** Default `i8`. `none`, and `float` (the type of `high`), are baselines with no fused step. */
  correction?: SplitFormat['correction'] | 'float' | 'none';
}

/** Overwrites split weights with f32 `x`. */
export function writeSplitWeights(weights: SplitWeights, x: Tensor): void {
  const { high, correction } = weights;
  const split = splitFormatOfWeights(weights);
  if (split) {
    x.device.run({ op: 'split', length: x.length, split }, { x, high, correction });
    return;
  }
  computeAll([[x, high]]);
  if (correction) computeAll([[lazy(x).sub(high), correction]]);
}

/** FlashOptim's weight splitting (Gonzalez Ortiz et al., 2026). `weights` is not changed. */
export function splitWeights(weights: Tensor, options: SplitOptions = {}): SplitWeights {
  checkArguments('splitWeights(weights, options)', arguments, 2);
  checkTensor('weights', weights);
  checkOptions('splitWeights', options, ['high', 'correction']);
  const { high = defaultSplitFormat.high, correction = defaultSplitFormat.correction } = options;
  checkChoice('high', high, ['bf16', 'f16']);
  checkChoice('correction', correction, ['i8', 'i16', 'float', 'none']);
  const { device, shape } = weights;
  return device.scope(() => {
    const parts = {
      high: device.empty(shape, high),
      ...(correction !== 'none' && {
        correction: device.empty(shape, correction === 'float' ? high : correction),
      }),
    };
    writeSplitWeights(parts, asF32(weights, 'weights'));
    return parts;
  });
}

/** A new f32 tensor of split weights at their full precision. */
export function mergeWeights(weights: SplitWeights): FloatTensor {
  return StoredWeights.of(weights, 'weights', ['split']).masterValues();
}

/** LPMM's weights, rounded to nearest. `weights` is not changed. */
export function linearWeights(weights: Tensor, bits: LinearWidth = 12): LinearWeights {
  checkChoice('bits', bits, linearWidths);
  const { device, shape, length } = weights;
  return device.scope(() => {
    const parts = {
      codes: device.empty(shape, `u${bits}`),
      scales: device.empty([Math.ceil(length / linearGroupSize)]),
    };
    device.run(
      { op: 'linear-encode', length, bits, rounding: 'nearest', accumulate: false },
      { x: asF32(weights, 'weights'), ...parts },
    );
    return parts;
  });
}

/**
 * The f32 values that a model computes with: an f32 parameter itself, else a new tensor. Call it
 * inside a scope around one layer's work, and no other layer ever exists in f32.
 */
export function weightsOf(weights: Parameter): FloatTensor {
  return StoredWeights.of(weights).values();
}
