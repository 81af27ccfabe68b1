// The update rules of the fused `optimizer-step` kernel, which several papers share.
import {
  assign,
  compute,
  type Device,
  type Expression,
  lazy,
  reduce,
  reduceAll,
  type Scalars,
  type Tensor,
  type UpdateRule,
} from '@lowbit/core';
import type { Some, StepContext } from './method.ts';
import { mainTensorOf, masterWeightsOf, type Parameter } from './weights.ts';

/** One launch of the kernel, but for the weights and moments. */
export interface Launch {
  readonly scalars: Scalars;
  readonly operands?: Record<string, Tensor>;
  /** One element that multiplies the whole change of the weights. */
  readonly gain?: Tensor;
}

export interface Rule<S> {
  readonly name: UpdateRule;
  /** f32 statistics beside the moments. */
  readonly state?: Record<string, Tensor>;
  /** The shape that the kernel sees, if not the parameter's own. */
  readonly shape?: readonly number[];
  prepare(grad: Tensor, context: StepContext<S>): Launch;
}

export type AdamwSettings = Some<'lr' | 'beta1' | 'beta2' | 'eps' | 'weightDecay'>;
export type SgdSettings = Some<'lr' | 'beta1' | 'weightDecay' | 'coupledDecay' | 'nesterov'>;
export type LionSettings = Some<'lr' | 'beta1' | 'beta2' | 'weightDecay'>;
export type AdafactorSettings = Some<
  'lr' | 'beta1' | 'eps' | 'weightDecay' | 'decayRate' | 'clipThreshold' | 'scaleByWeights'
>;

export const adamwDefaults: AdamwSettings = {
  lr: 1e-3,
  beta1: 0.9,
  beta2: 0.999,
  eps: 1e-8,
  weightDecay: 0.01,
};
export const sgdDefaults: SgdSettings = {
  lr: 1e-3,
  beta1: 0.9,
  weightDecay: 0,
  coupledDecay: false,
  nesterov: false,
};
export const lionDefaults: LionSettings = { lr: 1e-3, beta1: 0.9, beta2: 0.99, weightDecay: 0 };

export function averaging(beta1: number, beta2: number) {
  return { beta1, gain1: 1 - beta1, beta2, gain2: 1 - beta2 };
}

export function decayScalars(s: Some<'lr' | 'weightDecay' | 'coupledDecay'>) {
  return s.coupledDecay
    ? { coupledDecay: s.weightDecay, decay: 1 }
    : { coupledDecay: 0, decay: 1 - s.lr * s.weightDecay };
}

export function adamwScalars({ lr, beta1, beta2, eps, weightDecay }: AdamwSettings, step: number) {
  // Spreads go last in what runs for each tensor: V8 takes microseconds to extend a spread's copy.
  return {
    decay: 1 - lr * weightDecay,
    stepSize: lr / (1 - beta1 ** step),
    rootCorrection: 1 / Math.sqrt(1 - beta2 ** step),
    eps,
    ...averaging(beta1, beta2),
  };
}

export const adamw: Rule<AdamwSettings> = {
  name: 'adamw',
  prepare: (_, { settings, step }) => ({ scalars: adamwScalars(settings, step) }),
};

export const sgd: Rule<SgdSettings> = {
  name: 'sgd',
  prepare: (_, { settings: s }) => ({
    scalars: {
      beta1: s.beta1,
      momentumGain: s.nesterov ? s.beta1 : 1,
      gradGain: s.nesterov ? 1 : 0,
      stepSize: s.lr,
      ...decayScalars(s),
    },
  }),
};

export const lion: Rule<LionSettings> = {
  name: 'lion',
  prepare: (_, { settings: { lr, beta1, beta2, weightDecay } }) => ({
    scalars: { decay: 1 - lr * weightDecay, stepSize: lr, ...averaging(beta1, beta2) },
  }),
};

/** Running means of `g^2 + floor` by row and by column of the last two axes. */
function factoredMoment(device: Device, shape: readonly number[]) {
  const [rows, cols] = shape.slice(-2);
  const vRows = device.zeros(shape.with(-1, 1));
  const vCols = device.zeros(shape.with(-2, 1));
  const blend = (mean: Tensor, sums: Tensor, count: number, beta2: number, floor: number) =>
    assign(
      mean,
      lazy(sums)
        .mulAdd(1 / count, floor)
        .mulAdd(1 - beta2, lazy(mean).mul(beta2)),
    );
  // Each update gives its factor of the second moment's root.
  return {
    state: { vRows, vCols },
    updateColumns(grad: Tensor, beta2: number, floor: number): Expression {
      blend(vCols, reduce('sum', lazy(grad).square(), [-2]), rows, beta2, floor);
      return lazy(vCols).sqrt();
    },
    updateRows(sumsOfSquares: Tensor, beta2: number, floor: number): Expression {
      blend(vRows, sumsOfSquares, cols, beta2, floor);
      const overall = lazy(reduce('sum', vRows, [-2])).mul(1 / rows);
      return overall.inverseOrZero().mul(vRows).sqrt();
    },
  };
}

/** AdamW with the second moment factored, for two or more axes. */
export function factoredAdamw(weights: Parameter): Rule<AdamwSettings> {
  const { device, shape } = mainTensorOf(weights);
  const moment = factoredMoment(device, shape);
  return {
    name: 'factored',
    state: moment.state,
    prepare(grad, { settings, step }) {
      const scalars = adamwScalars(settings, step);
      const col = moment.updateColumns(grad, settings.beta2, 0);
      const row = moment.updateRows(reduce('sum', lazy(grad).square(), [-1]), settings.beta2, 0);
      const operands = {
        rowFactors: compute(row.mul(scalars.rootCorrection)),
        colFactors: compute(col),
      };
      return { scalars, operands };
    },
  };
}

/** Shazeer and Stern (2018), with momentum on the update. */
export function adafactor(weights: Parameter): Rule<AdafactorSettings> {
  const { device, length, shape: ownShape } = mainTensorOf(weights);
  // As a matrix of one row, a vector keeps its whole second moment.
  const shape = ownShape.length < 2 ? [1, length] : ownShape;
  const moment = factoredMoment(device, shape);
  const rootMean = (squares: Expression) =>
    lazy(reduce('sum', squares))
      .mul(1 / length)
      .sqrt();
  return {
    name: 'adafactor',
    state: moment.state,
    shape,
    prepare(ownGrad, { settings: s, step }) {
      const grad = ownGrad.reshape(shape);
      const beta2 = 1 - step ** s.decayRate;
      const colFactors = compute(moment.updateColumns(grad, beta2, s.eps).inverseOrZero());
      // One pass gives the rows' statistics and, but for their factors, the size of the update.
      const [squares, scaledSquares] = reduceAll(
        [
          ['sum', lazy(grad).square()],
          ['sum', lazy(grad).mul(colFactors).square()],
        ],
        [-1],
      );
      const unclipped = lazy(compute(moment.updateRows(squares, beta2, s.eps).inverseOrZero()));
      const size = rootMean(unclipped.mul(scaledSquares).mul(unclipped));
      const rowFactors = compute(unclipped.div(size.div(s.clipThreshold).max(1)));
      return {
        scalars: { ...averaging(s.beta1, 0), decay: 1 - s.lr * s.weightDecay, stepSize: s.lr },
        operands: { rowFactors, colFactors },
        gain: s.scaleByWeights
          ? compute(rootMean(lazy(masterWeightsOf(weights)).square()).max(1e-3))
          : undefined,
      };
    },
  };
}
