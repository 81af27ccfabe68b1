import { badInput, checkChoice, checkInteger, checkOptions, type Rounding } from '@lowbit/core';
import {
  type Check,
  checkFlag,
  checkNonNegative,
  checkPositive,
  checkProbability,
  number,
  oneOf,
} from './checks.ts';
import type { Codec } from './codecs/codec.ts';
import { type Ternarizer, ternarizerNames } from './methods/ternary/ternarizers.ts';

/** What may differ between parameter groups. Each optimizer takes some of these. */
export interface Settings {
  lr: number;
  /** Of the first moment. It is SGD's momentum. */
  beta1: number;
  beta2: number;
  eps: number;
  /** Decoupled, unless `coupledDecay` is set. */
  weightDecay: number;
  /** Adds `weightDecay * w` to the gradient, as PyTorch's SGD does. */
  coupledDecay: boolean;
  nesterov: boolean;
  /** `false` keeps f32 state. `auto` follows the paper, which may exempt small tensors. */
  quantize: boolean | 'auto';
  /** Stores moments by codecs of your choice, in a step that is not fused. */
  codecs: { readonly m?: Codec; readonly v?: Codec };
  /** Keeps rounding from moving a weight too far, or for ever. `false` gives the paper's form. */
  safeguards: boolean;
  /** Flash: no positive variance is stored as zero. `auto` follows `safeguards`. */
  varianceFloor: boolean | 'auto';
  /** Flash: the type of the moments' scales. */
  scales: 'f16' | 'f32';
  /** Polar: 2 or 1.5 for each element of a moment. LPMM: 12, 10 or 8 for each weight. */
  bits: number;
  /** Polar: multiplies the step of tensors with quantized state. */
  alpha: number | 'auto';
  /** Adafactor and SMMF: beta2 is `1 - step ** decayRate`. */
  decayRate: number;
  /** Adafactor: the largest root mean square of an update. */
  clipThreshold: number;
  /** Adafactor: multiplies `lr` by the weights' root mean square, or by 1e-3 if that is more. */
  scaleByWeights: boolean;
  /** LPMM. */
  rounding: Rounding;
  /** SMMF: beta1 is multiplied by this at each step. */
  growthRate: number;
  /** SMMF. */
  firstMoment: boolean;
  /** SMMF: `square` reshapes every tensor; `native` leaves matrices as they are. */
  matrixShape: 'square' | 'native';
  /** SMMF: `false` gives vectors dense moments. */
  factorVectors: boolean;
  /** Ternary: a weight moves with probability `lr / step ** lrDecay`. */
  lrDecay: number;
  ternarizer: Ternarizer;
  /** Ternary: `f32` and `requantized` are baselines. */
  momentum: 'ternary' | 'f32' | 'requantized';
  /** Ternary: for AdamW on the model's float tensors. */
  floatLr: number;
}

/** These decide what is stored, so they count only when the optimizer is made. */
const storageSettings = [
  'quantize',
  'codecs',
  'scales',
  'bits',
  'firstMoment',
  'matrixShape',
  'factorVectors',
  'momentum',
] as const;

const checkBeta = number('at least 0 and below 1', (value) => value >= 0 && value < 1);

const checks: Record<keyof Settings, Check> = {
  lr: checkNonNegative,
  beta1: checkBeta,
  beta2: checkBeta,
  eps: number('at least 1e-30', (value) => value >= 1e-30),
  weightDecay: checkNonNegative,
  coupledDecay: checkFlag,
  nesterov: checkFlag,
  quantize: oneOf(true, false, 'auto'),
  codecs(name, value) {
    if (typeof value !== 'object' || !value || Array.isArray(value))
      throw badInput(`${name} must be like { m, v }`);
    for (const [moment, codec] of Object.entries(value as Settings['codecs'])) {
      checkChoice(`a key of ${name}`, moment, ['m', 'v']);
      const methods = [typeof codec?.name, typeof codec?.encode, typeof codec?.decode];
      if (methods.join() !== 'string,function,function')
        throw badInput(`${name}.${moment} must be a codec, with a name, encode and decode`);
    }
  },
  safeguards: checkFlag,
  varianceFloor: oneOf(true, false, 'auto'),
  scales: oneOf('f16', 'f32'),
  bits: checkPositive,
  alpha: (name, value) => value === 'auto' || checkPositive(name, value),
  decayRate: number('from -1 to 0', (value) => value >= -1 && value <= 0),
  clipThreshold: checkPositive,
  scaleByWeights: checkFlag,
  rounding: oneOf('nearest', 'stochastic'),
  growthRate: checkProbability,
  firstMoment: checkFlag,
  matrixShape: oneOf('square', 'native'),
  factorVectors: checkFlag,
  lrDecay: checkNonNegative,
  ternarizer: (name, value) =>
    typeof value === 'function' || checkChoice(name, value, ternarizerNames),
  momentum: oneOf('ternary', 'f32', 'requantized'),
  floatLr: checkNonNegative,
};

/** `defaults` with those of `overrides` that are defined, checked. */
export function settingsFrom<S extends Partial<Settings>>(
  owner: string,
  defaults: S,
  ...overrides: object[]
): S {
  const settings: Record<string, unknown> = { ...defaults };
  for (const [key, value] of overrides.flatMap((given) => Object.entries(given))) {
    if (value === undefined) continue;
    if (!Object.hasOwn(defaults, key)) checkOptions(owner, { [key]: value }, Object.keys(defaults));
    checks[key as keyof Settings](key, value);
    settings[key] = value;
  }
  // The caller may change its own object, and must not reach the defaults through this one.
  if (settings.codecs) settings.codecs = { ...settings.codecs };
  return settings as S;
}

/** What holds for a whole optimizer. */
export interface Controls {
  /** For methods that round at random. Default 0. */
  seed?: number;
  /** Multiplies every learning rate. Steps count from 1. */
  schedule?: (step: number) => number;
  /** Scales all gradients of a step down together, so that their L2 norm is at most this. */
  clipNorm?: number;
  /** Clamps each element of each gradient as it is handed over. */
  clipValue?: number;
  /** `addGradient` steps its tensor at once, so that no gradient need be kept. */
  gradientRelease?: boolean;
  /** A step with a gradient that is not finite changes nothing, and `skippedSteps` counts it. */
  skipNonFinite?: boolean;
}

/** An optimizer's settings, such as `lr`, and the controls that apply to a whole step. */
export type OptimizerOptions = Partial<Settings> & Controls;

/** Every option of an optimizer whose settings are `defaults`. */
export function optionNames(defaults: Partial<Settings>): (keyof OptimizerOptions)[] {
  const settings = Object.keys(defaults) as (keyof Settings)[];
  return [
    ...settings,
    'seed',
    'schedule',
    'clipNorm',
    'clipValue',
    'gradientRelease',
    'skipNonFinite',
  ];
}

/** The first setting that decides what is stored, and differs. */
export function changedStorage(a: Partial<Settings>, b: Partial<Settings>): string | undefined {
  return storageSettings.find((key) =>
    key === 'codecs'
      ? a.codecs?.m !== b.codecs?.m || a.codecs?.v !== b.codecs?.v
      : a[key] !== b[key],
  );
}

/** Checks the controls, and that the other keys are among `owner`'s `defaults`. */
export function splitOptions(
  owner: string,
  defaults: Partial<Settings>,
  options: OptimizerOptions,
) {
  checkOptions(owner, options, optionNames(defaults));
  const {
    seed = 0,
    schedule,
    clipNorm,
    clipValue,
    gradientRelease = false,
    skipNonFinite = false,
    ...settings
  } = options;
  checkInteger('seed', seed, 0, Number.MAX_SAFE_INTEGER);
  checkFlag('gradientRelease', gradientRelease);
  checkFlag('skipNonFinite', skipNonFinite);
  if (clipNorm !== undefined) checkPositive('clipNorm', clipNorm);
  if (clipValue !== undefined) checkPositive('clipValue', clipValue);
  if (schedule !== undefined && typeof schedule !== 'function') {
    throw badInput('schedule must be a function from the step to a factor on lr');
  }
  if (gradientRelease && clipNorm !== undefined) {
    throw badInput('gradientRelease excludes clipNorm, which needs all gradients at once');
  }
  return {
    controls: { seed, schedule, clipNorm, clipValue, gradientRelease, skipNonFinite },
    settings,
  };
}
