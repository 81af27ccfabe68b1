import {
  badInput,
  checkArguments,
  checkChoice,
  checkInteger,
  checkOptions,
  describeTensor,
  Tensor,
} from '@lowbit/core';
import { firstStream, type Method, type Traits } from '../method.ts';
import {
  type OptimizerOptions,
  optionNames,
  type Settings,
  settingsFrom,
  splitOptions,
} from '../settings.ts';
import type { Parameter } from '../weights.ts';
import { fourBitMethods } from './adamw-4bit.ts';
import { baselines } from './baselines.ts';
import { flashMethods } from './flashoptim.ts';
import { lpmmMethods } from './lpmm/index.ts';
import { polarMethods } from './polar-2d/index.ts';
import { smmf } from './smmf.ts';
import { ternary } from './ternary/index.ts';

const methods = {
  ...baselines,
  ...fourBitMethods,
  ...flashMethods,
  ...polarMethods,
  ...lpmmMethods,
  ternary,
  smmf,
};

/** The name of a built-in optimizer. */
export type OptimizerName = keyof typeof methods;

/** The names that `createOptimizer` and `Trainer` take. */
export const optimizerNames = Object.keys(methods) as OptimizerName[];

export function methodOf(name: OptimizerName): Method {
  checkChoice('the optimizer', name, optimizerNames);
  return methods[name];
}

export const traitsOf: (name: OptimizerName) => Traits = methodOf;

/** Every setting that an optimizer takes, with its default. */
export function optimizerDefaults(name: OptimizerName): Partial<Settings> {
  return settingsFrom(name, methodOf(name).defaults);
}

export function checkedSettings(name: OptimizerName, ...overrides: object[]): Partial<Settings> {
  const method = methodOf(name);
  const settings = settingsFrom(name, method.defaults, ...overrides);
  method.check?.(settings);
  return settings;
}

/**
 * f32 `weights` in the storage of an optimizer's paper: split for Flash, codes for LPMM, signs for
 * ternary. Where that storage is f32 the result is `weights` itself; otherwise dispose of them.
 * `stream` tells apart the tensors that share a `seed`.
 */
export function storeWeights(
  name: OptimizerName,
  weights: Tensor,
  given: OptimizerOptions & { stream?: number } = {},
): Parameter {
  checkArguments('storeWeights(name, weights, options)', arguments, 3);
  const { defaults } = methodOf(name);
  checkOptions(name, given, [...optionNames(defaults), 'stream']);
  const { stream = 0, ...options } = given;
  checkInteger('stream', stream, 0, firstStream - 1);
  if (!(weights instanceof Tensor)) throw badInput('weights must be an f32 tensor');
  if (weights.dtype !== 'f32')
    throw badInput(`weights must be f32, not ${describeTensor(weights)}`);
  const { controls, settings } = splitOptions(name, defaults, options);
  const checked = checkedSettings(name, settings);
  return methodOf(name).store?.(weights, checked, { seed: controls.seed, stream }) ?? weights;
}
