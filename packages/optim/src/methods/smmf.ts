// Park and Lee (2025), "SMMF: Square-Matricized Momentum Factorization for Memory-Efficient
// Optimization": both moments are rank-1 factors, beside one sign bit for each weight.
import {
  asF32,
  computeAll,
  lazy,
  type Scalars,
  type StoredWeights,
  type Tensor,
  type Value,
} from '@lowbit/core';
import { atStep, launchStep, unlessSkipped } from '../gate.ts';
import type { Method, Some, Stepper } from '../method.ts';
import { floatWeightKinds, isQuantized, updateAsF32 } from '../rule-stepper.ts';
import { averaging, decayScalars } from '../rules.ts';
import { smmfSlope } from '../safeguards.ts';
import { isVector } from '../weights.ts';

type SmmfSettings = Some<
  | 'lr'
  | 'beta1'
  | 'eps'
  | 'weightDecay'
  | 'coupledDecay'
  | 'decayRate'
  | 'growthRate'
  | 'firstMoment'
  | 'matrixShape'
  | 'factorVectors'
  | 'quantize'
  | 'safeguards'
>;

/** The matrix of `length` elements that is nearest to a square, with no fewer rows than columns. */
export function squareShape(length: number): [rows: number, cols: number] {
  let cols = Math.floor(Math.sqrt(length));
  while (length % cols !== 0) cols--;
  return [length / cols, cols];
}

function scalarsOf(s: SmmfSettings, step: number): Scalars {
  const [beta1, beta2] = [s.beta1 * s.growthRate ** (step - 1), 1 - step ** s.decayRate];
  return {
    stepSize: s.lr,
    eps: s.eps,
    slope: smmfSlope(beta1, beta2),
    ...averaging(beta1, beta2),
    ...decayScalars(s),
  };
}

function factored(weights: StoredWeights, settings: SmmfSettings): Stepper<SmmfSettings> {
  const { device, shape, length } = weights.main;
  const { firstMoment, matrixShape } = settings;
  const [rows, cols] = matrixShape === 'native' && shape.length === 2 ? shape : squareShape(length);
  const state = {
    ...(firstMoment && {
      signs: device.zeros([length], 'u1'),
      mRows: device.zeros([rows]),
      mCols: device.zeros([cols]),
    }),
    vRows: device.zeros([rows]),
    vCols: device.zeros([cols]),
  };
  return {
    format: `smmf, ${rows} x ${cols}`,
    state,
    quantized: true,
    step: (grad, context) =>
      updateAsF32(weights, context, (param) =>
        launchStep(
          device,
          context,
          { op: 'smmf-step', rows, cols, firstMoment, safeguards: context.settings.safeguards },
          { param, grad: asF32(grad, 'a gradient'), ...state },
          (step) => scalarsOf(context.settings, step),
        ),
      ),
  };
}

function dense(weights: StoredWeights, { firstMoment }: SmmfSettings): Stepper<SmmfSettings> {
  const { device, shape } = weights.main;
  const state: Record<string, Tensor> = {
    ...(firstMoment && { m: device.zeros(shape) }),
    v: device.zeros(shape),
  };
  return {
    format: 'smmf, f32',
    state,
    quantized: false,
    step: (grad, context) =>
      updateAsF32(weights, context, (w) => {
        const s = scalarsOf(context.settings, context.step);
        const at = (name: string) =>
          atStep(context, (step) => scalarsOf(context.settings, step)[name]);
        const into = (old: Tensor, fresh: Value) =>
          [unlessSkipped(context, fresh, old), old] as const;
        const g = lazy(w).mulAdd(s.coupledDecay, grad);
        const blend = (old: Tensor, fresh: Value, moment: 1 | 2) =>
          lazy(fresh).mulAdd(at(`gain${moment}`), lazy(old).mul(at(`beta${moment}`)));
        const [m, v] = [firstMoment ? blend(state.m, g, 1) : g, blend(state.v, g.square(), 2)];
        const moments = [into(state.v, v), ...(firstMoment ? [into(state.m, m)] : [])];
        const moved = (first: Value, second: Value) =>
          into(
            w,
            lazy(first)
              .div(lazy(second).sqrt().add(s.eps))
              .mulAdd(-s.stepSize, lazy(w).mul(s.decay)),
          );
        if (!context.gate) return void computeAll([moved(m, v), ...moments]);
        // With a gate's tensors, one program would have too many.
        for (const moment of moments) computeAll([moment]);
        computeAll([moved(state.m ?? g, state.v)]);
      }),
  };
}

export const smmf: Method<SmmfSettings> = {
  defaults: {
    lr: 1e-3,
    beta1: 0.9,
    eps: 1e-8,
    weightDecay: 0,
    coupledDecay: false,
    decayRate: -0.5,
    growthRate: 0.999,
    firstMoment: true,
    matrixShape: 'square',
    factorVectors: true,
    quantize: 'auto',
    safeguards: true,
  },
  weightKinds: floatWeightKinds,
  sharesRowStatistics: true,
  create(weights, settings) {
    const quantized = isQuantized(settings, settings.factorVectors || !isVector(weights.shape));
    return (quantized ? factored : dense)(weights, settings);
  },
};
