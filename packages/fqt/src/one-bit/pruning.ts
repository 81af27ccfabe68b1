// Activation gradient pruning: few groups at several bits, in place of all groups at one.
import {
  assign,
  compute,
  computeAll,
  type Expression,
  gather,
  lazy,
  type RandomSource,
  reduceAll,
  slice,
  sortDescending,
  type Tensor,
  uniform,
} from '@lowbit/core';
import { coded, type Codes, codeTypeFor, inSteps, rounded, taintOf } from '../codes.ts';
import { drawableProbabilities, drawSystematic } from '../sampling.ts';

export interface Pruning {
  mode: 'sampled' | 'topk' | 'psq' | 'ptq';
  /** Of a group that is kept. */
  bits: number;
  averageBits: number;
}

export interface Pruned {
  /** `[kept, positions * outputs]` by sample, or `[rows, kept]` by channel. */
  codes: Codes;
  /** The group in each slot, or -1. Absent if all are kept. */
  indices?: Tensor;
  /** NaN if any group, kept or not, is not finite. */
  taint: Tensor;
}

function choose(
  low: Tensor,
  high: Tensor,
  { mode, bits, averageBits }: Pruning,
  random: RandomSource,
) {
  const slots = Math.max(1, Math.floor((low.length * averageBits) / bits));
  const magnitude = lazy(low).abs().max(lazy(high).abs());
  if (mode === 'topk') return { indices: slice(sortDescending(compute(magnitude)), 0, 0, slots) };
  if (mode !== 'sampled') return {};
  // A constant group has no range, and yet must be drawn at times.
  const range = lazy(high).sub(low);
  const scores = compute(range.select(range, magnitude)).reshape([1, low.length]);
  const probabilities = drawableProbabilities(scores, slots);
  return { indices: drawSystematic(probabilities, slots, uniform(random)), probabilities };
}

/** Quantizes `dy [samples, positions, outputs]` times `gains [outputs]`, by sample or by channel. */
export function prune(
  dy: Tensor,
  gains: Tensor,
  by: 'sample' | 'channel',
  pruning: Pruning,
  [choosing, rounding]: readonly RandomSource[],
): Pruned {
  const [axis, others] = by === 'sample' ? [0, [1, 2]] : [2, [0, 1]];
  const perTensor = pruning.mode === 'ptq';
  // Gains are positive, so a channel's can wait until its extremes are known.
  const gainsWait = by === 'channel' && !perTensor;
  const whole = gainsWait ? dy : lazy(dy).mul(gains);
  const extremes = reduceAll(
    [
      ['min', whole],
      ['max', whole],
    ],
    perTensor ? undefined : others,
  ).map((values) => (gainsWait ? compute(lazy(values).mul(gains)) : values));
  const { indices, probabilities } = choose(extremes[0], extremes[1], pruning, choosing);
  const kept = (values: Tensor, along = axis) =>
    indices ? gather(values, indices, along) : values;
  const [low, high] = extremes.map((values) => kept(values));
  const chance = probabilities && kept(probabilities.reshape(extremes[0].shape));
  const weight = chance ? lazy(chance).inverseOrZero() : 1;

  const half = 2 ** (pruning.bits - 1);
  const step = lazy(high)
    .sub(low)
    .div(2 * half - 1);
  const [scales, offsets] = computeAll([
    [step.mul(weight), 'f32'],
    [step.mulAdd(half, low).mul(weight), 'f32'],
  ]);
  const values = lazy(kept(dy)).mul(by === 'sample' ? gains : kept(gains, 0));
  const levels = rounded(inSteps(values.sub(low), step), 0, 2 * half - 1, uniform(rounding));
  const codes = compute(levels.sub(half), codeTypeFor(pruning.bits));
  const [samples, positions, outputs] = codes.shape;
  const shape = by === 'sample' ? [samples, positions * outputs] : [samples * positions, outputs];
  const per = perTensor ? 'tensor' : by === 'sample' ? 'row' : 'column';
  const taint = taintOf(lazy(extremes[1]).sub(extremes[0]));
  return { codes: coded(codes.reshape(shape), scales, offsets, per), indices, taint };
}

/** The same product as the sum of one binary product for each bit of the codes. */
export function byBitPlanes(
  matrix: Codes,
  bits: number,
  product: (plane: Codes) => Tensor,
): Tensor {
  const { codes, scales, offsets, scheme } = matrix;
  const half = 2 ** (bits - 1);
  const above = (bit: number): Expression =>
    lazy(codes)
      .add(half)
      .mul(2 ** -bit)
      .floor();
  const productOf = (bit: number) =>
    product({
      scheme: { kind: bit === 0 ? 'affine' : 'symmetric', bits: 1, per: scheme.per },
      // A set bit of `i1` reads as -1.
      codes: compute(
        above(bit + 1)
          .mul(2)
          .sub(above(bit)),
        'i1',
      ),
      scales: compute(lazy(scales).mul(-(2 ** bit))),
      offsets: bit === 0 ? compute(lazy(scales).mulAdd(-half, offsets ?? 0)) : undefined,
    });
  const total = productOf(0);
  for (let bit = 1; bit < bits; bit++)
    codes.device.scope(() => assign(total, lazy(total).add(productOf(bit))));
  return total;
}
