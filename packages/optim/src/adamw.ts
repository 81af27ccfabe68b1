import { type AdamwScalars, badInput, maxRank1Axes, type StateFormat } from '@lowbit/core';

export interface AdamwSettings {
  /** Default 1e-3. */
  lr: number;
  /** Default 0.9. */
  beta1: number;
  /** Default 0.999. */
  beta2: number;
  /** Default 1e-8. */
  eps: number;
  /** Decoupled. Default 0.01. */
  weightDecay: number;
}

export const adamwDefaults: AdamwSettings = {
  lr: 1e-3,
  beta1: 0.9,
  beta2: 0.999,
  eps: 1e-8,
  weightDecay: 0.01,
};

/** Li et al. (2023) leave tensors of up to this many elements in f32. */
const smallTensor = 4096;

/** For each optimizer, its state format, and the size up to which a tensor keeps f32 state. */
const variants = {
  'adamw-f32': { state: 'f32', f32UpTo: 0 },
  'adamw-8bit': { state: 'block8', f32UpTo: smallTensor },
  'adamw-4bit': { state: 'rank1', f32UpTo: smallTensor },
  'adamw-4bit-block': { state: 'block4', f32UpTo: smallTensor },
  'flash-adamw': { state: 'companded', f32UpTo: 0 },
} as const satisfies Record<string, { state: StateFormat; f32UpTo: number }>;

export type OptimizerName = keyof typeof variants;

export const optimizerNames = Object.keys(variants) as OptimizerName[];

export function stateFormatOf(
  name: OptimizerName,
  shape: readonly number[],
  length: number,
): StateFormat {
  const { state, f32UpTo } = variants[name];
  if (length <= f32UpTo) return 'f32';
  return state === 'rank1' && (shape.length < 2 || shape.length > maxRank1Axes) ? 'block4' : state;
}

export function checkSettings({ lr, beta1, beta2, eps, weightDecay }: AdamwSettings): void {
  for (const [name, value] of Object.entries({ lr, weightDecay })) {
    if (!(Number.isFinite(value) && value >= 0))
      throw badInput(`${name} must be 0 or more, not ${value}`);
  }
  for (const [name, value] of Object.entries({ beta1, beta2 })) {
    if (!(Number.isFinite(value) && value >= 0 && value < 1)) {
      throw badInput(`${name} must be at least 0 and below 1, not ${value}`);
    }
  }
  if (!(Number.isFinite(eps) && eps >= 1e-30))
    throw badInput(`eps must be at least 1e-30, not ${eps}`);
}

/** `step` counts from 1. */
export function adamwScalars(
  { lr, beta1, beta2, eps, weightDecay }: AdamwSettings,
  step: number,
): AdamwScalars {
  return {
    beta1,
    gain1: 1 - beta1,
    beta2,
    gain2: 1 - beta2,
    decay: 1 - lr * weightDecay,
    stepSize: lr / (1 - beta1 ** step),
    rootCorrection: 1 / Math.sqrt(1 - beta2 ** step),
    eps,
  };
}
