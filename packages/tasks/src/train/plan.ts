// Turns a request to train into checked settings.
import { checkChoice, checkInteger } from '@lowbit/core';
import { param, type Params, type ParamSpecs, resolveParams } from '@lowbit/core/params';
import { type Recipe, recipeNamed, recipeNames } from '@lowbit/fqt';
import {
  cosineSchedule,
  optimizerDefaults,
  type OptimizerName,
  type OptimizerOptions,
  traitsOf,
} from '@lowbit/optim';
import { tasks } from '../index.ts';
import type { Task } from '../task.ts';

export interface TrainRequest {
  task: string;
  data: string;
  /** Default `f32`. */
  method?: string;
  /** Default `adamw-f32`. */
  optimizer?: string;
  /** By default the task's own, or that of the run being resumed. */
  steps?: number;
  seed?: number;
  set?: Params;
  /** The caller's own tasks, beside the built-in ones. */
  moreTasks?: Readonly<Record<string, Task>>;
}

export function taskOf({ task, moreTasks }: Pick<TrainRequest, 'task' | 'moreTasks'>): Task {
  const all = { ...tasks, ...moreTasks };
  checkChoice('the task', task, Object.keys(all));
  return all[task];
}

/** All that decides a run's result, but for its data and its length. */
export interface Plan {
  task: string;
  method: string;
  optimizer: OptimizerName;
  seed: number;
  settings: Params;
}

type Rates = Pick<Task['defaults'], 'lr' | 'weightDecay'>;

const [optimizerPrefix, methodPrefix] = ['optimizer.', 'method.'];

function ratesOf(optimizer: string, { lr, weightDecay }: Rates) {
  return (
    traitsOf(optimizer as OptimizerName).ratesFor?.({ lr, weightDecay }) ?? { lr, weightDecay }
  );
}

/** The keys of `--set` that every run has. `rates` are AdamW's. */
export function trainerSpecs(rates: Rates, optimizer: string) {
  const { lr, weightDecay } = ratesOf(optimizer, rates);
  return {
    lr: param.real(lr),
    weightDecay: param.real(weightDecay),
    schedule: param.choice('cosine', 'constant'),
    /** 0 is none. */
    clipNorm: param.real(0),
    microbatches: param.integer(1, 1, 4096),
    gradientRelease: param.flag(false),
    skipNonFinite: param.flag(true),
  };
}

/** The optimizer or the recipe checks these itself. */
function optionValue(text: Params[string]): Params[string] {
  if (text === 'true' || text === 'false') return text === 'true';
  return typeof text === 'string' && Number.isFinite(Number(text)) ? Number(text) : text;
}

/** The settings whose keys start with `prefix`, without it. */
const under = (prefix: string, settings: Params) =>
  Object.entries(settings)
    .filter(([key]) => key.startsWith(prefix))
    .map(([key, value]) => [key.slice(prefix.length), value] as const);

/** The method's recipe, with `bits` and the `method.` keys. A list is written as `[4 8]`. */
export function recipeOf(
  { method, settings }: Plan,
  steps?: number,
  withDefaults = (options: object) => options,
): Recipe {
  const options = under(methodPrefix, settings).map(([key, value]) => {
    const list = /^\[(.*)\]$/.exec(String(value));
    return [key, list ? list[1].trim().split(/\s+/).map(optionValue) : value] as const;
  });
  const bits = Number(settings.bits) || undefined;
  return recipeNamed(method, { steps, bits, options: withDefaults(Object.fromEntries(options)) });
}

/** The values of `specs`, and of the optimizer's and a recipe's own keys. `name` is the command's or the task's. */
export function resolveSettings(
  name: string,
  specs: ParamSpecs,
  optimizer: string,
  set: Params,
  hasRecipe = true,
): Params {
  const ownKeys = Object.keys(optimizerDefaults(optimizer as OptimizerName))
    .filter((key) => !(key in specs && key !== 'bits') && key !== 'codecs')
    .map((key) => optimizerPrefix + key);
  const ofRecipe = Object.keys(set).filter((key) => hasRecipe && key.startsWith(methodPrefix));
  for (const key of Object.keys(set))
    checkChoice(`a setting of ${name}`, key, [...Object.keys(specs), ...ownKeys, ...ofRecipe]);
  const own = [...ownKeys, ...ofRecipe]
    .filter((key) => key in set)
    .map((key) => [key, optionValue(set[key])] as const);
  return { ...resolveParams(specs, set), ...Object.fromEntries(own) };
}

export function planOf({
  task: name,
  method = 'f32',
  optimizer = 'adamw-f32',
  seed = 0,
  steps,
  set = {},
  moreTasks,
}: TrainRequest): Plan {
  const task = taskOf({ task: name, moreTasks });
  checkChoice(`the method for ${name}`, method, task.methods ?? recipeNames);
  if (steps !== undefined) checkInteger('steps', steps, 1, 2 ** 31);
  const specs = {
    ...task.settings,
    ...trainerSpecs(task.defaults, optimizer),
    /** For recipes. 0 is the method's own. */
    ...(!task.methods && { bits: param.integer(0, 0, 8), ends: param.flag(false) }),
  };
  const settings = resolveSettings(name, specs, optimizer, set, !task.methods);
  return { task: name, method, optimizer: optimizer as OptimizerName, seed, settings };
}

/** By default the rate rises over the first twentieth of the run, and then falls to zero along a cosine. */
export function optimizerOptionsOf(
  { optimizer, seed, settings }: Plan,
  steps: number,
  rates: Rates,
): OptimizerOptions {
  return {
    ...ratesOf(optimizer, rates),
    seed,
    schedule:
      settings.schedule === 'constant'
        ? undefined
        : cosineSchedule({ steps, warmup: Math.floor(steps / 20) }),
    lr: Number(settings.lr),
    clipNorm: Number(settings.clipNorm) || undefined,
    gradientRelease: settings.gradientRelease === true,
    skipNonFinite: settings.skipNonFinite === true,
    weightDecay:
      'weightDecay' in optimizerDefaults(optimizer) ? Number(settings.weightDecay) : undefined,
    ...Object.fromEntries(under(optimizerPrefix, settings)),
  };
}
