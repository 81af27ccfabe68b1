// Turns a request to train into checked settings.
import { checkChoice, checkInteger } from '@lowbit/core';
import { param, type Params, resolveParams } from '@lowbit/core/params';
import { recipeNames } from '@lowbit/fqt';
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

const optimizerPrefix = 'optimizer.';

function ratesOf(optimizer: string, { lr, weightDecay }: Task['defaults']) {
  return (
    traitsOf(optimizer as OptimizerName).ratesFor?.({ lr, weightDecay }) ?? { lr, weightDecay }
  );
}

/** Every key of `--set` for a task, but for the optimizer's own. */
function settingSpecs(task: Task, optimizer = 'adamw-f32') {
  const { lr, weightDecay } = ratesOf(optimizer, task.defaults);
  return {
    ...task.settings,
    lr: param.real(lr),
    weightDecay: param.real(weightDecay),
    /** 0 is none. */
    clipNorm: param.real(0),
    microbatches: param.integer(1, 1, 4096),
    gradientRelease: param.flag(false),
    skipNonFinite: param.flag(true),
    /** For recipes. 0 is the method's own. */
    ...(!task.methods && { bits: param.integer(0, 0, 8), ends: param.flag(false) }),
  };
}

/** The optimizer checks these itself. */
function optimizerValue(text: Params[string]): Params[string] {
  if (text === 'true' || text === 'false') return text === 'true';
  return typeof text === 'string' && Number.isFinite(Number(text)) ? Number(text) : text;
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
  const specs = settingSpecs(task, optimizer);
  const ownKeys = Object.keys(optimizerDefaults(optimizer as OptimizerName))
    .filter((key) => !(key in specs && key !== 'bits') && key !== 'codecs')
    .map((key) => optimizerPrefix + key);
  for (const key of Object.keys(set))
    checkChoice(`a setting of ${name}`, key, [...Object.keys(specs), ...ownKeys]);
  const own = ownKeys
    .filter((key) => key in set)
    .map((key) => [key, optimizerValue(set[key])] as const);
  const settings = { ...resolveParams(specs, set), ...Object.fromEntries(own) };
  return { task: name, method, optimizer: optimizer as OptimizerName, seed, settings };
}

/** The rate rises over the first twentieth of the run, and then falls to zero along a cosine. */
export function optimizerOptionsOf(
  { optimizer, seed, settings }: Plan,
  steps: number,
  task: Task,
): OptimizerOptions {
  const own = Object.entries(settings)
    .filter(([key]) => key.startsWith(optimizerPrefix))
    .map(([key, value]) => [key.slice(optimizerPrefix.length), value] as const);
  return {
    ...ratesOf(optimizer, task.defaults),
    seed,
    schedule: cosineSchedule({ steps, warmup: Math.floor(steps / 20) }),
    lr: Number(settings.lr),
    clipNorm: Number(settings.clipNorm) || undefined,
    gradientRelease: settings.gradientRelease === true,
    skipNonFinite: settings.skipNonFinite === true,
    weightDecay:
      'weightDecay' in optimizerDefaults(optimizer) ? Number(settings.weightDecay) : undefined,
    ...Object.fromEntries(own),
  };
}
