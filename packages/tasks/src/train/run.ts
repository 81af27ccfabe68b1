// The loop of `lowbit train`.
import { badInput, type Device, storedBytes } from '@lowbit/core';
import { recipeNamed } from '@lowbit/fqt';
import {
  Initializer,
  quantizedWorkShare,
  quantizeLayers,
  type QuantizeLayersOptions,
  quantizersOf,
  Trainer,
} from '@lowbit/nn';
import { loadCheckpoint, saveCheckpoint } from '@lowbit/nn/checkpoint-file';
import { setImmediate } from 'node:timers/promises';
import type { Experiment, TestResult, Validation } from '../task.ts';
import { optimizerOptionsOf, type Plan, planOf, taskOf, type TrainRequest } from './plan.ts';
import { earlierRun, hashOfData, type Point, type RunNotes } from './resume.ts';

export interface RunOptions extends TrainRequest {
  checkpoint?: string;
  /** Goes on from `checkpoint` if it exists. */
  resume?: boolean;
  /** Steps between checkpoints. By default ten are written, and at least one a minute. */
  checkpointEvery?: number;
  /** How often the model is validated, the end included. By default up to five times. */
  validations?: number;
  /** Ends the run after the current step, with a checkpoint. */
  signal?: AbortSignal;
  onNote?(text: string): void;
  onStep?(step: number, steps: number, history: readonly Point[]): void;
}

export interface RunResult extends Plan, Validation, TestResult {
  data: string;
  backend: string;
  variant: string;
  deviceKind: string;
  threads: number;
  steps: number;
  /** The step that a checkpoint was at, or 0. */
  resumedAt: number;
  /** Steps that changed nothing, as their gradient was not finite. They count in `steps`. */
  skippedSteps: number;
  trainLoss: number;
  /** Over logging intervals, without validation and checkpoints. 0 if no step was left to run. */
  stepMedianNs: number;
  parameters: number;
  weightBytes: number;
  /** The optimizer's state. */
  stateBytes: number;
  recipeStateBytes: number;
  peakBytes: number;
  /** The share of the parameters whose optimizer state is quantized or factored. */
  quantizedStateShare: number;
  /** The share of the multiply-adds of linear and convolution layers that a recipe computed. */
  quantizedWorkShare: number;
  history: Point[];
  /** Between steps: what tensors hold, and that with the buffers kept for the next step. */
  memory: { step: number; liveBytes: number; reservedBytes: number }[];
}

export interface Interrupted {
  interruptedAt: number;
}

const pointsOfCurve = 100;
const maxMsBetweenCheckpoints = 60_000;
/** So many skipped steps in a row, or half of a shorter run, end it. */
const maxSkipsInRow = 20;

/** Whether `step` ends one of `parts` nearly equal parts of the run. */
const endsPart = (step: number, steps: number, parts: number) =>
  Math.floor((step * parts) / steps) > Math.floor(((step - 1) * parts) / steps);

async function experimentOf(
  device: Device,
  plan: Plan,
  steps: number,
  options: RunOptions,
): Promise<Experiment> {
  const { method, settings, seed } = plan;
  const { data, onNote } = options;
  const task = taskOf(options);
  const experiment = await task.prepare({
    path: data,
    init: new Initializer(device, { seed }),
    settings,
    method,
  });
  onNote?.(`Read ${experiment.description}.`);
  if (task.methods || method === 'f32') return experiment;
  const recipe = recipeNamed(method, {
    steps,
    ...(settings.bits !== 0 && { bits: Number(settings.bits) }),
  });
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

async function validated(experiment: Experiment, trainer: Trainer): Promise<Validation> {
  const validation = await experiment.validate();
  if (!Number.isFinite(validation.valLoss)) throw trainer.diverged('the validation loss is');
  return validation;
}

/**
 * The loss for a point of the curve. If all steps since the last point were skipped there is none,
 * but for the end of the run, which repeats the last.
 */
async function intervalLoss(
  trainer: Trainer,
  { history, steps }: RunNotes,
): Promise<number | undefined> {
  const loss = await trainer.takeLoss();
  if (!Number.isNaN(loss)) return loss;
  const last = history.at(-1);
  const skipped = trainer.steps - (last?.step ?? 0);
  if (skipped >= Math.min(maxSkipsInRow, steps / 2))
    throw trainer.diverged(`nothing is learned, as the gradients of the last ${skipped} steps are`);
  return trainer.steps === steps ? last?.loss : undefined;
}

/** Runs the steps that are left, and adds to the history in `notes`. */
async function runSteps(
  experiment: Experiment,
  trainer: Trainer,
  notes: RunNotes,
  options: RunOptions,
) {
  const { steps, history, plan } = notes;
  const {
    checkpoint,
    checkpointEvery,
    validations = Math.min(5, Math.ceil(steps / 200)),
    signal,
  } = options;
  const microbatches = Number(plan.settings.microbatches);
  // A multiple, so that each validation falls on a point.
  const points = validations * Math.ceil(pointsOfCurve / validations);
  const stepNs: number[] = [];
  const memory: RunResult['memory'] = [];
  let interval = { ms: 0, steps: 0 };
  let savedAt = performance.now();
  while (trainer.steps < steps) {
    const [first, started] = [trainer.steps * microbatches, performance.now()];
    await trainer.step(
      ...Array.from({ length: microbatches }, (_, part) => () => experiment.loss(first + part)),
    );
    const step = trainer.steps;
    const validates = endsPart(step, steps, validations);
    const loss = endsPart(step, steps, points) ? await intervalLoss(trainer, notes) : undefined;
    interval = { ms: interval.ms + performance.now() - started, steps: interval.steps + 1 };
    if (loss !== undefined) {
      stepNs.push((1e6 * interval.ms) / interval.steps);
      interval = { ms: 0, steps: 0 };
      const { liveBytes, pooledBytes } = trainer.device.memory();
      memory.push({ step, liveBytes, reservedBytes: liveBytes + pooledBytes });
      history.push({ step, loss, ...(validates && (await validated(experiment, trainer))) });
    }
    options.onStep?.(step, steps, history);
    // Lets signals in.
    await setImmediate();
    const stops = signal?.aborted || step === steps;
    const due = checkpointEvery
      ? step % checkpointEvery === 0
      : endsPart(step, steps, 10) || performance.now() - savedAt > maxMsBetweenCheckpoints;
    if (checkpoint !== undefined && (due || stops)) {
      await saveCheckpoint(checkpoint, trainer, notes);
      savedAt = performance.now();
    }
    if (stops) break;
  }
  return {
    stepMedianNs: Math.round(stepNs.sort((a, b) => a - b)[stepNs.length >> 1] ?? 0),
    memory,
  };
}

/** Trains on a device that it is given for this alone: closing the device frees the run. */
export async function runTraining(
  device: Device,
  options: RunOptions,
): Promise<RunResult | Interrupted> {
  const { checkpoint: path, resume = false, onNote } = options;
  const plan = planOf(options);
  const earlier = path === undefined ? undefined : await earlierRun(path, resume, plan);
  const steps = options.steps ?? earlier?.steps ?? taskOf(options).defaults.steps;
  const experiment = await experimentOf(device, plan, steps, options);
  const { model } = experiment;
  const trainer = new Trainer(
    model,
    plan.optimizer,
    optimizerOptionsOf(plan, steps, taskOf(options)),
  );
  const dataHash = path === undefined ? '' : await hashOfData(experiment);
  const history = earlier?.history ?? [];
  if (earlier && path !== undefined) {
    if (earlier.dataHash !== dataHash)
      throw badInput(`${path} does not fit: it was trained on other data than ${options.data}`);
    await loadCheckpoint(path, trainer);
    if (trainer.steps > steps)
      throw badInput(`${path} is at step ${trainer.steps}, past the ${steps} asked for`);
    const replanned =
      earlier.steps === steps
        ? ''
        : `, on the schedule of ${steps} steps in place of ${earlier.steps}`;
    onNote?.(`Resuming at step ${trainer.steps}${replanned}.`);
  } else if (resume) {
    onNote?.(`There is no ${path} yet, so the run starts from the beginning.`);
  }
  const resumedAt = trainer.steps;
  const measured = await runSteps(experiment, trainer, { plan, steps, dataHash, history }, options);
  if (trainer.steps < steps) return { interruptedAt: trainer.steps };
  const last = history.at(-1);
  const { valLoss = NaN, valAccuracy } =
    last && resumedAt < steps ? last : await validated(experiment, trainer);
  const skippedSteps = await trainer.skippedSteps();
  if (skippedSteps > 0)
    onNote?.(`Skipped ${skippedSteps} of the ${steps} steps, as their gradient was not finite.`);
  const { backend, variant, kind: deviceKind, threads } = device.info;
  return {
    ...plan,
    data: experiment.description,
    ...{ backend, variant, deviceKind, threads, steps, resumedAt, valAccuracy, valLoss },
    ...(await experiment.test?.()),
    skippedSteps,
    trainLoss: last?.loss ?? (await trainer.takeLoss()),
    stepMedianNs: measured.stepMedianNs,
    parameters: model.parameterCount,
    weightBytes: trainer.weightBytes,
    stateBytes: trainer.optimizer.stateBytes,
    recipeStateBytes: storedBytes(quantizersOf(model).map(({ state }) => state)),
    peakBytes: device.memory().peakBytes,
    quantizedStateShare: trainer.optimizer.quantizedShare,
    quantizedWorkShare: quantizedWorkShare(model),
    history,
    memory: measured.memory,
  };
}
