// Park and Lee (2025), "SMMF: Square-Matricized Momentum Factorization for Memory-Efficient
// Optimization": both moments are rank-1 factors, beside one sign bit for each weight.
import { asF32, computeAll, lazy, type Scalars, type Tensor } from '@lowbit/core';
import type { Method, Some, StepContext, Stepper } from '../method.ts';
import { floatWeightKinds, isQuantized, updateAsF32 } from '../rule-stepper.ts';
import { averaging, decayScalars } from '../rules.ts';
import { isVector, mainTensorOf, type Parameter, shapeOf } from '../weights.ts';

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
>;

/** The matrix of `length` elements that is nearest to a square, with no fewer rows than columns. */
export function squareShape(length: number): [rows: number, cols: number] {
  let cols = Math.floor(Math.sqrt(length));
  while (length % cols !== 0) cols--;
  return [length / cols, cols];
}

function scalarsOf({ settings: s, step }: StepContext<SmmfSettings>): Scalars {
  return {
    ...averaging(s.beta1 * s.growthRate ** (step - 1), 1 - step ** s.decayRate),
    ...decayScalars(s),
    stepSize: s.lr,
    eps: s.eps,
  };
}

function factored(weights: Parameter, settings: SmmfSettings): Stepper<SmmfSettings> {
  const { device, shape, length } = mainTensorOf(weights);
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
      updateAsF32(weights, (param) =>
        device.run(
          { op: 'smmf-step', rows, cols, firstMoment },
          { param, grad: asF32(grad, 'a gradient'), ...state },
          scalarsOf(context),
        ),
      ),
  };
}

function dense(weights: Parameter, { firstMoment }: SmmfSettings): Stepper<SmmfSettings> {
  const { device, shape } = mainTensorOf(weights);
  const state: Record<string, Tensor> = {
    ...(firstMoment && { m: device.zeros(shape) }),
    v: device.zeros(shape),
  };
  return {
    format: 'smmf, f32',
    state,
    quantized: false,
    step: (grad, context) =>
      updateAsF32(weights, (w) => {
        const s = scalarsOf(context);
        const g = lazy(w).mulAdd(s.coupledDecay, grad);
        const m = firstMoment ? g.mulAdd(s.gain1, lazy(state.m).mul(s.beta1)) : g;
        const v = g.square().mulAdd(s.gain2, lazy(state.v).mul(s.beta2));
        const moved = m.div(v.sqrt().add(s.eps)).mulAdd(-s.stepSize, lazy(w).mul(s.decay));
        computeAll([[moved, w], [v, state.v], ...(firstMoment ? [[m, state.m] as const] : [])]);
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
  },
  weightKinds: floatWeightKinds,
  create(weights, settings) {
    const quantized = isQuantized(settings, settings.factorVectors || !isVector(shapeOf(weights)));
    return (quantized ? factored : dense)(weights, settings);
  },
};
