import { elementCount } from '../dtype.ts';
import { checkChoice, checkInteger } from '../errors.ts';
import { checkSizes, type Contract, type Operand, reads, updates } from './contract.ts';

export const stateFormats = ['f32', 'block8', 'block4', 'rank1', 'companded'] as const;

/**
 * How the moments `m` and `v` are stored between steps. Blocks run over the flattened tensor and
 * the last may be short. Rounding is nearest, and all-zero bytes are the initial state.
 *
 * - `block8`: 8-bit `dynamic-signed` m and `dynamic-unsigned` v, an f32 scale for each 256.
 * - `block4`: 4-bit `dynamic-signed` m and `linear-nonzero` v, an f32 scale for each 128. Both block
 *   formats encode exactly as the `quantize` kernel's table format does.
 * - `rank1`: as `block4`, but `vScales` holds, axis after axis, the maximum of v at each index of
 *   that axis. An element's scale is the least of its maxima; they too are 0 below 2^-126.
 * - `companded`: an f16 scale for each 32, rounded to nearest and saturating at 65504. With
 *   `s = max(max abs, 1e-12)` in f32 and `x = m / s`, m is the i8 `floor(254 x / (1 + |x|) + 0.5)`,
 *   and decodes as `q / (254 - |q|) * scale`. With `s` taken over `sqrt(v)`, v is the u8
 *   `floor(255 sqrt(v) / s + 0.5)`, and decodes as `(q / 255 * scale)^2`.
 *
 * A non-finite moment makes its block's scale (for `rank1`, its maxima) non-finite.
 */
export type StateFormat = (typeof stateFormats)[number];

/**
 * One fused, in-place step: decode the state, update it and the weights from the fresh f32 moments,
 * and encode it again. Takes {@link AdamwScalars}.
 */
export interface OptimizerStepSpec {
  readonly op: 'optimizer-step';
  readonly rule: 'adamw';
  /** `rank1` takes 2 to {@link maxRank1Axes} axes; the others use only the element count. */
  readonly shape: readonly number[];
  /** `split`: `param` is bf16, with an i8 `correction`, as the `split` kernel writes them. */
  readonly weights: 'f32' | 'split';
  readonly grad: 'f32' | 'bf16';
  readonly state: StateFormat;
}

/**
 * Computed on the host in f64, so that no kernel raises a power or loses digits in `1 - beta`:
 *
 *     m = beta1 * m + gain1 * g
 *     v = beta2 * v + gain2 * g * g
 *     w = decay * w - stepSize * m / (sqrt(v) * rootCorrection + eps)
 */
export type AdamwScalars = Record<(typeof adamwScalarNames)[number], number>;

export const adamwScalarNames = [
  'beta1',
  'gain1',
  'beta2',
  'gain2',
  'decay',
  'stepSize',
  'rootCorrection',
  'eps',
] as const;

export const maxRank1Axes = 5;
export const stateBlockSize = { block8: 256, block4: 128, rank1: 128, companded: 32 } as const;

/** The tensors that hold the moments: `m`, `v` and, unless f32, `mScales` and `vScales`. */
export function stateOperands(
  state: StateFormat,
  shape: readonly number[],
): Record<string, Operand> {
  const length = elementCount(shape);
  if (state === 'f32') return { m: updates('f32', length), v: updates('f32', length) };
  const blocks = Math.ceil(length / stateBlockSize[state]);
  if (state === 'companded') {
    const scales = updates('f16', blocks);
    return { m: updates('i8', length), v: updates('u8', length), mScales: scales, vScales: scales };
  }
  const codes = updates(state === 'block8' ? 'u8' : 'u4', length);
  const vScales = state === 'rank1' ? shape.reduce((sum, size) => sum + size) : blocks;
  return { m: codes, v: codes, mScales: updates('f32', blocks), vScales: updates('f32', vScales) };
}

export const optimizerStepContract: Contract<OptimizerStepSpec> = {
  operands({ rule, shape, weights, grad, state }) {
    checkChoice('rule', rule, ['adamw']);
    checkChoice('weights', weights, ['f32', 'split']);
    checkChoice('the gradient type', grad, ['f32', 'bf16']);
    checkChoice('state', state, stateFormats);
    for (const size of shape) checkSizes({ 'an axis': size });
    if (state === 'rank1') checkInteger('the axis count for rank1', shape.length, 2, maxRank1Axes);
    const length = elementCount(shape);
    return {
      param: updates(weights === 'split' ? 'bf16' : 'f32', length),
      ...(weights === 'split' && { correction: updates('i8', length) }),
      grad: reads(grad, length),
      ...stateOperands(state, shape),
    };
  },
};
