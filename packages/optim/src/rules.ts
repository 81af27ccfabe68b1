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
  type StoredWeights,
  type Tensor,
  type UpdateRule,
  type Value,
} from '@lowbit/core';
import { atStep, unlessSkipped } from './gate.ts';
import type { Some, StepContext, Traits } from './method.ts';
import { adamwSlope } from './safeguards.ts';

/** What a rule with factors adds to one launch of the kernel. */
export interface Launch {
  readonly operands: Record<string, Tensor>;
  /** One element that multiplies the whole change of the weights. */
  readonly gain?: Tensor;
}

export interface Rule<S> {
  readonly name: UpdateRule;
  /** f32 statistics beside the moments. */
  readonly state?: Record<string, Tensor>;
  /** The shape that the kernel sees, if not the parameter's own. */
  readonly shape?: readonly number[];
  scalars(settings: S, step: number, batches: number): Scalars;
  /** Updates the statistics. */
  prepare?(grad: Tensor, context: StepContext<S>): Launch;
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

export const sgdTraits: Traits = { ratesFor: () => ({ lr: 0.05, weightDecay: 0 }) };
export const lionTraits: Traits = {
  ratesFor: ({ lr, weightDecay }) => ({ lr: lr / 5, weightDecay: 5 * weightDecay }),
};

export function averaging(beta1: number, beta2: number) {
  return { beta1, gain1: 1 - beta1, beta2, gain2: 1 - beta2 };
}

export function decayScalars(s: Some<'lr' | 'weightDecay' | 'coupledDecay'>) {
  return s.coupledDecay
    ? { coupledDecay: s.weightDecay, decay: 1 }
    : { coupledDecay: 0, decay: 1 - s.lr * s.weightDecay };
}

export function adamwScalars({ lr, beta1, beta2, eps, weightDecay }: AdamwSettings, step: number) {
  const bias = 1 - beta1 ** step;
  // Spreads go last in what runs for each tensor: V8 takes microseconds to extend a spread's copy.
  return {
    decay: 1 - lr * weightDecay,
    stepSize: lr / bias,
    rootCorrection: 1 / Math.sqrt(1 - beta2 ** step),
    eps,
    slope: adamwSlope(beta1, beta2, bias),
    ...averaging(beta1, beta2),
  };
}

export const adamw: Rule<AdamwSettings> = {
  name: 'adamw',
  scalars: adamwScalars,
};

export const sgd: Rule<SgdSettings> = {
  name: 'sgd',
  scalars: (s) => ({
    beta1: s.beta1,
    momentumGain: s.nesterov ? s.beta1 : 1,
    gradGain: s.nesterov ? 1 : 0,
    stepSize: s.lr,
    ...decayScalars(s),
  }),
};

export const lion: Rule<LionSettings> = {
  name: 'lion',
  scalars: ({ lr, beta1, beta2, weightDecay }) => ({
    decay: 1 - lr * weightDecay,
    stepSize: lr,
    ...averaging(beta1, beta2),
  }),
};

/** How one step blends `g^2 + floor` into a running mean. */
interface Blending {
  context: StepContext<unknown>;
  beta2: Value;
  gain2: Value;
  floor: number;
}

/** Running means by row and by column of the last two axes. */
function factoredMoment(device: Device, shape: readonly number[]) {
  const [rows, cols] = shape.slice(-2);
  const vRows = device.zeros(shape.with(-1, 1));
  const vCols = device.zeros(shape.with(-2, 1));
  const blend = (mean: Tensor, sums: Tensor, count: number, how: Blending) => {
    const fresh = lazy(sums)
      .mulAdd(1 / count, how.floor)
      .mulAdd(how.gain2, lazy(mean).mul(how.beta2));
    assign(mean, unlessSkipped(how.context, fresh, mean));
  };
  // Each update gives its factor of the second moment's root.
  return {
    state: { vRows, vCols },
    updateColumns(grad: Tensor, how: Blending): Expression {
      blend(vCols, reduce('sum', lazy(grad).square(), [-2]), rows, how);
      return lazy(vCols).sqrt();
    },
    updateRows(sumsOfSquares: Tensor, how: Blending): Expression {
      blend(vRows, sumsOfSquares, cols, how);
      const overall = lazy(reduce('sum', vRows, [-2])).mul(1 / rows);
      return overall.inverseOrZero().mul(vRows).sqrt();
    },
  };
}

/** AdamW with the second moment factored, for two or more axes. */
export function factoredAdamw(weights: StoredWeights): Rule<AdamwSettings> {
  const { device, shape } = weights.main;
  const moment = factoredMoment(device, shape);
  return {
    name: 'factored',
    state: moment.state,
    scalars: adamwScalars,
    prepare(grad, context) {
      const { settings } = context;
      const how = { context, beta2: settings.beta2, gain2: 1 - settings.beta2, floor: 0 };
      const col = moment.updateColumns(grad, how);
      const row = moment.updateRows(reduce('sum', lazy(grad).square(), [-1]), how);
      const correction = atStep(context, (step) => adamwScalars(settings, step).rootCorrection);
      return { operands: { rowFactors: compute(row.mul(correction)), colFactors: compute(col) } };
    },
  };
}

/** Shazeer and Stern (2018), with momentum on the update. */
export function adafactor(weights: StoredWeights): Rule<AdafactorSettings> {
  const { device, length, shape: ownShape } = weights.main;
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
    scalars: (s) => ({ decay: 1 - s.lr * s.weightDecay, stepSize: s.lr, ...averaging(s.beta1, 0) }),
    prepare(ownGrad, context) {
      const s = context.settings;
      const grad = ownGrad.reshape(shape);
      const how = {
        context,
        beta2: atStep(context, (step) => 1 - step ** s.decayRate),
        gain2: atStep(context, (step) => step ** s.decayRate),
        floor: s.eps,
      };
      const colFactors = compute(moment.updateColumns(grad, how).inverseOrZero());
      // One pass gives the rows' statistics and, but for their factors, the size of the update.
      const [squares, scaledSquares] = reduceAll(
        [
          ['sum', lazy(grad).square()],
          ['sum', lazy(grad).mul(colFactors).square()],
        ],
        [-1],
      );
      const unclipped = lazy(compute(moment.updateRows(squares, how).inverseOrZero()));
      const size = rootMean(unclipped.mul(scaledSquares).mul(unclipped));
      const rowFactors = compute(unclipped.div(size.div(s.clipThreshold).max(1)));
      return {
        operands: { rowFactors, colFactors },
        gain: s.scaleByWeights
          ? compute(rootMean(lazy(weights.masterValues()).square()).max(1e-3))
          : undefined,
      };
    },
  };
}
