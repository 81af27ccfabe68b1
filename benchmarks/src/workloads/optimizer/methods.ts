// The optimizers whose weights are real numbers.
import { optimizerDefaults, type OptimizerName } from '@lowbit/optim';
import { type Param, param, type ParamSpecs } from '../../params.ts';

export interface Method {
  name: OptimizerName;
  summary: string;
  /** Its f32 counterpart. */
  baseline?: OptimizerName;
  /** Bytes of state for each parameter, scales included. */
  stateBytes: number;
  /** Keys of its own, and other defaults. */
  params?: ParamSpecs;
  /** Default `f32`. With `split`, generated gradients have 16 bits. */
  weights?: 'split' | 'linear';
  /** Flat runs of this many elements are stored independently. Default 256. */
  block?: number;
  /** What a step takes from whole rows and columns, so that a block cannot be checked alone. */
  margins?: 'maxima' | 'sums';
  /** Whether it is part of the `quick` and `edge` suites. */
  quick?: boolean;
}

function oneOf(...choices: number[]): Param<number> {
  const text = param.choice(...choices.map(String));
  return {
    default: choices[0],
    accepts: text.accepts,
    parse: (key, given) => Number(text.parse(key, String(Number(given) || given))),
  };
}

const sgd = { nesterov: param.flag(false), coupledDecay: param.flag(false) };
const adafactor = {
  eps: param.real(1e-30, { min: 1e-30 }),
  decayRate: param.real(-0.8, { min: -1, below: 0 }),
};
const flash = {
  high: param.choice('bf16', 'f16'),
  correction: param.choice('i8', 'i16', 'float', 'none'),
  scales: param.choice('f16', 'f32'),
};
const lpmm = {
  bits: oneOf(12, 10, 8),
  rounding: param.choice('stochastic', 'nearest'),
  microbatches: param.integer(1, 1, 1024),
};
const polarBytes = 2 / 8 + 1 / 64 + 4 / 16_384;

const table: Method[] = [
  {
    name: 'adamw-f32',
    stateBytes: 8,
    quick: true,
    summary: 'one fused AdamW step with f32 moments',
  },
  {
    name: 'adamw-8bit',
    baseline: 'adamw-f32',
    stateBytes: 2 + 8 / 256,
    quick: true,
    summary: 'the same with 8-bit moments in blocks',
  },
  {
    name: 'adamw-4bit',
    baseline: 'adamw-f32',
    stateBytes: 1 + 4 / 128,
    margins: 'maxima',
    quick: true,
    summary: 'the same with 4-bit moments, the second scaled by row and column',
  },
  {
    name: 'adamw-4bit-block',
    baseline: 'adamw-f32',
    stateBytes: 1 + 8 / 128,
    quick: true,
    summary: 'the same with 4-bit moments in blocks',
  },
  {
    name: 'adamw-4bit-factor',
    baseline: 'adamw-f32',
    stateBytes: 0.5 + 4 / 128,
    margins: 'sums',
    summary: 'the same with a 4-bit first moment and a factored second',
  },
  {
    name: 'flash-adamw',
    baseline: 'adamw-f32',
    stateBytes: 2 + 4 / 32,
    weights: 'split',
    quick: true,
    params: { ...flash, varianceFloor: param.flag(false) },
    summary: 'FlashOptim: 24-bit weights and companded 8-bit moments',
  },
  {
    name: 'polar-adamw',
    baseline: 'adamw-f32',
    stateBytes: 2 * polarBytes,
    block: 16_384,
    params: { beta2: param.real(0.95, { below: 1 }), bits: oneOf(2, 1.5) },
    summary: 'AdamW with 2- or 1.5-bit moments, coded in pairs',
  },
  {
    name: 'lpmm-adamw',
    baseline: 'adamw-f32',
    stateBytes: 3 + 12 / 2048,
    weights: 'linear',
    block: 2048,
    params: lpmm,
    summary: 'LPMM: AdamW on 12-bit weights, with 8-bit gradients and moments',
  },
  {
    name: 'smmf',
    baseline: 'adamw-f32',
    stateBytes: 1 / 8,
    margins: 'sums',
    params: {
      decayRate: param.real(-0.5, { min: -1, below: 0 }),
      growthRate: param.real(0.999),
      firstMoment: param.flag(true),
      matrixShape: param.choice('square', 'native'),
      coupledDecay: param.flag(false),
    },
    summary: 'SMMF: both moments as rank-1 factors, and a sign bit',
  },
  { name: 'sgdm-f32', stateBytes: 4, params: sgd, summary: 'one fused SGD step with f32 momentum' },
  {
    name: 'sgdm-4bit',
    baseline: 'sgdm-f32',
    stateBytes: 0.5 + 4 / 128,
    params: sgd,
    summary: 'the same with 4-bit momentum',
  },
  {
    name: 'flash-sgd',
    baseline: 'sgdm-f32',
    stateBytes: 1 + 2 / 32,
    weights: 'split',
    params: { ...sgd, ...flash },
    summary: 'the same with 24-bit weights and companded 8-bit momentum',
  },
  {
    name: 'lpmm-sgdm',
    baseline: 'sgdm-f32',
    stateBytes: 2 + 8 / 2048,
    weights: 'linear',
    block: 2048,
    params: { lr: param.real(0.256), ...lpmm },
    summary: 'the same on 12-bit weights, with 8-bit gradients and momentum',
  },
  { name: 'lion-f32', stateBytes: 4, summary: 'one fused Lion step with f32 momentum' },
  {
    name: 'flash-lion',
    baseline: 'lion-f32',
    stateBytes: 1 + 2 / 32,
    weights: 'split',
    params: flash,
    summary: 'the same with 24-bit weights and companded 8-bit momentum',
  },
  {
    name: 'adafactor-f32',
    stateBytes: 4,
    margins: 'sums',
    params: adafactor,
    summary: 'one Adafactor step with f32 momentum',
  },
  {
    name: 'polar-adafactor',
    baseline: 'adafactor-f32',
    stateBytes: polarBytes,
    margins: 'sums',
    block: 16_384,
    params: { ...adafactor, bits: oneOf(2, 1.5) },
    summary: 'the same with 2- or 1.5-bit momentum, coded in pairs',
  },
];

/** A workload is its paper's method, so the safeguards that the library adds are off unless set. */
export const methods = table.map((method): Method =>
  'safeguards' in optimizerDefaults(method.name)
    ? { ...method, params: { ...method.params, safeguards: param.flag(false) } }
    : method,
);
