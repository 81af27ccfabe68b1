// The run loop, which `lowbit train` and `lowbit finetune` share.
import { badInput, storedBytes } from '@lowbit/core';
import { type RecipeReport, recipeTable } from '@lowbit/fqt';
import { productLayersOf, quantizedWorkShare, quantizersOf, type Trainer } from '@lowbit/nn';
import { readCheckpoint, writeCheckpoint } from '@lowbit/nn/checkpoint-file';
import { setImmediate } from 'node:timers/promises';
import type { Experiment, TestResult, Validation } from '../task.ts';
import type { Plan } from './plan.ts';
import type { Point, RunNotes } from './resume.ts';

export interface LoopOptions {
  data: string;
  checkpoint?: string;
  /** Goes on from `checkpoint` if it exists. */
  resume?: boolean;
  /** Steps between checkpoints. By default ten are written, and at least one a minute. */
  checkpointEvery?: number;
  /** The least time between those default checkpoints, for large ones. Default 0. */
  checkpointGapMs?: number;
  /** False if the caller validates at the end. */
  validatesEnd?: boolean;
  /** How often the model is validated, the end included. By default up to five times. */
  validations?: number;
  /** Ends the run after the current step, with a checkpoint. */
  signal?: AbortSignal;
  onNote?(text: string): void;
  /** `stepNs` is the median so far. */
  onStep?(step: number, steps: number, history: readonly Point[], stepNs: number): void;
}

export interface RunResult extends Plan, Validation, TestResult, Partial<RecipeReport> {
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

export async function validated(
  experiment: Pick<Experiment, 'validate'>,
  trainer: Trainer,
): Promise<Validation> {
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
export async function runSteps(
  experiment: Pick<Experiment, 'loss' | 'validate'>,
  trainer: Trainer,
  notes: RunNotes,
  options: LoopOptions,
) {
  const { steps, history, plan } = notes;
  const {
    checkpoint,
    checkpointEvery,
    checkpointGapMs = 0,
    validatesEnd = true,
    validations = Math.min(5, Math.ceil(steps / 200)),
    signal,
  } = options;
  const microbatches = Number(plan.settings.microbatches);
  // A multiple, so that each validation falls on a point.
  const points = validations * Math.ceil(pointsOfCurve / validations);
  const stepNs: number[] = [];
  const memory: RunResult['memory'] = [];
  let interval = { ms: 0, steps: 0 };
  const medianNs = () => Math.round(stepNs.sort((a, b) => a - b)[stepNs.length >> 1] ?? 0);
  let savedAt = performance.now();
  while (trainer.steps < steps) {
    const [first, started] = [trainer.steps * microbatches, performance.now()];
    await trainer.step(
      ...Array.from({ length: microbatches }, (_, part) => () => experiment.loss(first + part)),
    );
    const step = trainer.steps;
    const validates = endsPart(step, steps, validations) && (validatesEnd || step < steps);
    const loss = endsPart(step, steps, points) ? await intervalLoss(trainer, notes) : undefined;
    interval = { ms: interval.ms + performance.now() - started, steps: interval.steps + 1 };
    if (loss !== undefined) {
      stepNs.push((1e6 * interval.ms) / interval.steps);
      interval = { ms: 0, steps: 0 };
      const { liveBytes, pooledBytes } = trainer.device.memory();
      memory.push({ step, liveBytes, reservedBytes: liveBytes + pooledBytes });
      history.push({ step, loss, ...(validates && (await validated(experiment, trainer))) });
    }
    options.onStep?.(step, steps, history, medianNs() || (1e6 * interval.ms) / interval.steps);
    // Lets signals in.
    await setImmediate();
    const stops = signal?.aborted || step === steps;
    const unsavedMs = performance.now() - savedAt;
    const due = checkpointEvery
      ? step % checkpointEvery === 0
      : unsavedMs >= checkpointGapMs &&
        (endsPart(step, steps, 10) || unsavedMs > maxMsBetweenCheckpoints);
    if (checkpoint !== undefined && (due || stops)) {
      // No step runs meanwhile, so nothing need be copied, and its buffers make room for what is read.
      trainer.device.trim();
      await writeCheckpoint(checkpoint, trainer, notes, 0);
      savedAt = performance.now();
    }
    if (stops) break;
  }
  return { stepMedianNs: medianNs(), memory };
}

/** Puts the checkpoint of an `earlier` run into the trainer, if there is one. */
export async function resumeRun(
  trainer: Trainer,
  { steps, dataHash }: RunNotes,
  earlier: RunNotes | undefined,
  { checkpoint: path, data, resume, onNote }: Omit<LoopOptions, 'onStep'>,
): Promise<void> {
  if (!earlier || path === undefined) {
    if (resume) onNote?.(`There is no ${path} yet, so the run starts from the beginning.`);
    return;
  }
  if (earlier.dataHash !== dataHash)
    throw badInput(`${path} does not fit: it was trained on other data than ${data}`);
  await readCheckpoint(path, trainer, 0);
  if (trainer.steps > steps)
    throw badInput(`${path} is at step ${trainer.steps}, past the ${steps} asked for`);
  const replanned =
    earlier.steps === steps
      ? ''
      : `, on the schedule of ${steps} steps in place of ${earlier.steps}`;
  onNote?.(`Resuming at step ${trainer.steps}${replanned}.`);
}

/** The part of a finished run's result that takes no further pass. */
export async function summaryOf(
  { model, description }: Experiment,
  trainer: Trainer,
  { plan, steps, history }: RunNotes,
  { onNote }: Pick<LoopOptions, 'onNote'>,
) {
  const skippedSteps = await trainer.skippedSteps();
  if (skippedSteps > 0)
    onNote?.(`Skipped ${skippedSteps} of the ${steps} steps, as their gradient was not finite.`);
  const { backend, variant, kind: deviceKind, threads } = trainer.device.info;
  const layers = productLayersOf(model).flatMap(([, { quantized }]) => quantized ?? []);
  return {
    ...plan,
    data: description,
    ...{ backend, variant, deviceKind, threads, steps, skippedSteps },
    trainLoss: history.at(-1)?.loss ?? (await trainer.takeLoss()),
    parameters: model.parameterCount,
    weightBytes: trainer.weightBytes,
    stateBytes: trainer.optimizer.stateBytes,
    recipeStateBytes: storedBytes(quantizersOf(model).map(({ state }) => state)),
    peakBytes: trainer.device.memory().peakBytes,
    quantizedStateShare: trainer.optimizer.quantizedShare,
    quantizedWorkShare: quantizedWorkShare(model),
    ...(layers.length > 0 && recipeTable[plan.method]?.report?.(layers)),
    history,
  };
}
