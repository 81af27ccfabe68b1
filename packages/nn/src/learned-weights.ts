// Which of a model's parameters an optimizer steps, and with what settings.
import { badInput, checkOptions, type Device, isRecord } from '@lowbit/core';
import { checkKind, checkName } from '@lowbit/fqt/options';
import {
  type Optimizer,
  optimizerDefaults,
  type OptimizerName,
  type OptimizerOptions,
  type Parameter as Trainable,
  type Settings,
  storeWeights,
  traitsOf,
} from '@lowbit/optim';
import { checkedSettings } from '@lowbit/optim/methods/index';
import type { Module } from './module.ts';
import { loadedParameters } from './state-dict.ts';
import type { Parameter } from './variable.ts';

/** A parameter as it was when its trainer was made. */
export interface Learned {
  readonly name: string;
  readonly weights: Trainable;
  readonly overrides: Partial<Settings>;
}

/** The rare rows of a table fare badly when they share statistics with the frequent ones. */
export function sparesTable(optimizer: OptimizerName, { embedding }: Parameter): boolean {
  return embedding && traitsOf(optimizer).sharesRowStatistics === true;
}

function defaultsOf(
  optimizer: OptimizerName,
  parameter: Parameter,
  { quantize }: OptimizerOptions,
): Partial<Settings> {
  return {
    ...(!parameter.decay && 'weightDecay' in optimizerDefaults(optimizer) && { weightDecay: 0 }),
    ...(quantize !== true && sparesTable(optimizer, parameter) && { quantize: false }),
  };
}

/**
 * Moves the parameters that are not frozen into the optimizer's storage. That may round them, so
 * every setting is checked first.
 */
export function storeLearned(
  model: Module,
  optimizer: OptimizerName,
  options: OptimizerOptions,
  own: Readonly<Record<string, Partial<Settings>>>,
): { device: Device; learned: Map<Parameter, Learned> } {
  const named = loadedParameters(model).filter(([, { needsGradient }]) => needsGradient);
  if (named.length === 0) throw badInput('the model has no parameter to learn');
  for (const [name, { stored }] of named) {
    if (!stored.frozen) continue;
    throw badInput(
      `parameter ${name} is ${stored.kind}, which cannot be trained: freeze it and use addLora, or make it f32 with quantizeWeights`,
    );
  }
  const { device } = named[0][1];
  const stray = named.find(([, parameter]) => parameter.device !== device);
  if (stray) throw badInput(`parameter ${stray[0]} is on another device than the first`);
  const keys = Object.keys(optimizerDefaults(optimizer)) as (keyof Settings)[];
  const shared = Object.fromEntries(keys.map((key) => [key, options[key]]));
  checkKind(
    'parameters',
    own,
    isRecord(own) && !(own instanceof Map),
    'an object of settings by name',
  );
  const names = named.map(([name]) => name);
  for (const [name, settings] of Object.entries(own)) {
    checkName('the name of a parameter', name, names);
    checkOptions(`the parameter ${name}`, settings, keys);
    checkedSettings(optimizer, shared, settings ?? {});
  }
  const learned = named.map(([name, parameter], stream) => {
    const overrides = { ...defaultsOf(optimizer, parameter, options), ...own[name] };
    parameter.store((weights) =>
      storeWeights(optimizer, weights, { ...options, ...overrides, stream }),
    );
    // Otherwise the pool would hold all the f32 weights while the optimizer's state is made.
    if (!parameter.stored.is('f32')) device.trim();
    return [parameter, { name, weights: parameter.weights, overrides }] as const;
  });
  return { device, learned: new Map(learned) };
}

/** Those that the optimizer now wants votes for. It has a group for each of `learned`, in order. */
export function votedOn(
  optimizer: Optimizer,
  learned: ReadonlyMap<Parameter, Learned>,
): Parameter[] {
  const traits = traitsOf(optimizer.name);
  return [...learned.keys()].filter(
    ({ stored }, index) =>
      stored.is('integer') &&
      traits.takesVotes?.(
        checkedSettings(optimizer.name, optimizer.settings, optimizer.groups[index]),
      ),
  );
}

/** Refuses a gradient that the optimizer has no place for. */
export function checkLearned(
  model: Module,
  learned: ReadonlyMap<Parameter, Learned>,
  parameter: Parameter,
): void {
  const known = learned.get(parameter);
  if (known?.weights === parameter.weights) return;
  if (known) {
    throw badInput(
      `the weights of ${known.name} were replaced after this trainer was made: write into them, or make a new Trainer`,
    );
  }
  const name = [...model.parameters()].find(([, other]) => other === parameter)?.[0];
  throw badInput(
    name === undefined
      ? `the loss depends on a parameter [${parameter.shape.join(', ')}] that is in no public field or array of the model: put it in one, or freeze it`
      : `${name} was frozen or absent when this trainer was made: make a new Trainer to learn it`,
  );
}

/** Refuses a model in which the optimizer's names no longer mean the optimizer's weights. */
export function checkNames(model: Module, learned: ReadonlyMap<Parameter, Learned>): void {
  const now = model.parameters();
  for (const { name, weights } of learned.values()) {
    if (now.get(name)?.weights === weights) continue;
    throw badInput(
      `${name} was replaced, moved or removed after this trainer was made: make a new Trainer`,
    );
  }
}
