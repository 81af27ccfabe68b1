// `lowbit train`: prepares a task, and runs the loop on it.
import { badInput, type Device } from '@lowbit/core';
import {
  Initializer,
  quantizeLayers,
  type QuantizeLayersOptions,
  quantizersOf,
  Trainer,
} from '@lowbit/nn';
import type { Experiment } from '../task.ts';
import {
  type Interrupted,
  type LoopOptions,
  resumeRun,
  type RunResult,
  runSteps,
  summaryOf,
  validated,
} from './loop.ts';
import {
  optimizerOptionsOf,
  type Plan,
  planOf,
  recipeOf,
  taskOf,
  type TrainRequest,
} from './plan.ts';
import { earlierRun, hashOfData } from './resume.ts';

export type { Interrupted, RunResult };
export type RunOptions = TrainRequest & LoopOptions;

async function experimentOf(
  device: Device,
  plan: Plan,
  steps: number,
  options: RunOptions,
): Promise<Experiment> {
  const { method, settings, seed } = plan;
  const { data, onNote } = options;
  const task = taskOf(options);
  // The f32 run of a sweep over methods may have the others' `bits`.
  const used = method === 'f32' ? { ...plan, settings: { ...settings, bits: 0 } } : plan;
  const recipe = task.methods ? undefined : recipeOf(used, steps);
  const experiment = await task.prepare({
    path: data,
    init: new Initializer(device, { seed }),
    settings,
    method,
  });
  onNote?.(`Read ${experiment.description}.`);
  if (!recipe || method === 'f32') return experiment;
  quantizeLayers(experiment.model, recipe, {
    ends: settings.ends === true,
    attention: settings.attention as QuantizeLayersOptions['attention'],
    embeddings: settings.embeddings === true,
  });
  if (quantizersOf(experiment.model).length === 0) {
    throw badInput(
      `${method} would quantize nothing, as the first and last layers stay in f32: add --set ends=true`,
    );
  }
  return experiment;
}

/** Trains on a device that it is given for this alone: closing the device frees the run. */
export async function runTraining(
  device: Device,
  options: RunOptions,
): Promise<RunResult | Interrupted> {
  const { checkpoint: path, resume = false } = options;
  const plan = planOf(options);
  const { defaults } = taskOf(options);
  const earlier = await earlierRun(path, resume, plan, planOf({ ...options, set: {} }).settings);
  const steps = options.steps ?? earlier?.steps ?? defaults.steps;
  const experiment = await experimentOf(device, plan, steps, options);
  const trainer = new Trainer(
    experiment.model,
    plan.optimizer,
    optimizerOptionsOf(plan, steps, defaults),
  );
  const dataHash = path === undefined ? '' : await hashOfData(experiment);
  const notes = { plan, steps, dataHash, history: earlier?.history ?? [] };
  await resumeRun(trainer, notes, earlier, options);
  const resumedAt = trainer.steps;
  const measured = await runSteps(experiment, trainer, notes, options);
  if (trainer.steps < steps) return { interruptedAt: trainer.steps };
  const last = notes.history.at(-1);
  const { valLoss = NaN, valAccuracy } =
    last && resumedAt < steps ? last : await validated(experiment, trainer);
  const tested = await experiment.test?.();
  const summary = await summaryOf(experiment, trainer, notes, options);
  return { ...summary, resumedAt, valAccuracy, valLoss, ...tested, ...measured };
}
