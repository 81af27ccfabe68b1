// `lowbit finetune`: prepares a pretrained model, trains it with the loop of `lowbit train`, and saves it.
import { badInput, type Device, elementCount } from '@lowbit/core';
import {
  loadModel,
  type LoadProgress,
  loadTokenizer,
  type Model,
  saveAdapter,
  saveModel,
} from '@lowbit/models';
import { emptyModel } from '@lowbit/models/build';
import { fileNames, needed, readConfig } from '@lowbit/models/files';
import { openLocalFiles } from '@lowbit/models/local-files';
import { quantizeLayers, type Trainer } from '@lowbit/nn';
import type { Sequence } from '../data/sequences.ts';
import type { Experiment, Validation } from '../task.ts';
import { earlierRun, hashOfData, type RunNotes } from '../train/resume.ts';
import {
  type Interrupted,
  resumeRun,
  type RunResult,
  runSteps,
  summaryOf,
  validated,
} from '../train/loop.ts';
import { lossOf, validate } from './batches.ts';
import { calibrate } from './calibrate.ts';
import { compare, describeCheck, isBroken, type MethodCheck, probe, probeBatch } from './check.ts';
import { dataBytes, type FinetuneData, loadData } from './data.ts';
import { checkFits, jobOf, openTracingDevice } from './fit.ts';
import {
  addAdapters,
  buildOptionsOf,
  type FinetunePlan,
  type FinetuneRequest,
  planOf,
  trainerOf,
  useMethod,
} from './plan.ts';
import { releaseMemory } from './release.ts';
import { scheduleOf } from './schedule.ts';

export interface FinetuneProgress {
  step: number;
  steps: number;
  /** The latest of the curve. */
  loss?: number;
  tokensPerSecond: number;
  secondsLeft: number;
}

export interface FinetuneOptions extends FinetuneRequest {
  /** The folder for the model or the adapter. */
  out: string;
  /** By default none is written. */
  checkpoint?: string;
  resume?: boolean;
  checkpointEvery?: number;
  /** A limit below the device's own. */
  memory?: number;
  /** Ends the run after the current step, with a checkpoint. */
  signal?: AbortSignal;
  onNote?(text: string): void;
  onLoad?(progress: LoadProgress): void;
  /** From now on `signal` is heeded. */
  onStart?(): void;
  onStep?(progress: FinetuneProgress): void;
}

/** What is known before the first step. A resumed run takes it from its checkpoint. */
interface Start {
  valLossBefore: number;
  valAccuracyBefore?: number;
  check?: MethodCheck & { broken: boolean };
}

export interface FinetuneResult extends RunResult, Start {
  model: string;
  out: string;
  recompute: boolean;
  learnedParameters: number;
  /** The last validation once more, under the method's own forward pass. */
  quantized?: Validation;
  /** Padding does not count. */
  tokensPerSecond: number;
  peakRssBytes: number;
  /** What was expected before the start. */
  estimatedBytes: number;
}

/** Checkpoints are spaced to take a twentieth of the time, if a disk takes 100 MB a second. */
const checkpointGapMsPerByte = 20 / 1e5;

/** Refuses all that it can without the weights, and then loads them. `readData` replaces the file. */
export async function prepare(
  device: Device,
  options: FinetuneRequest & Partial<FinetuneOptions>,
  readData?: (outline: Model, plan: FinetunePlan) => Promise<FinetuneData>,
) {
  const source = {
    onProgress(progress: LoadProgress) {
      options.onLoad?.(progress);
      // Before int4 weights are fitted, which would come on top of the file's buffers.
      if (progress.phase === 'load' && progress.done === progress.total) releaseMemory(device);
    },
  };
  const files = await openLocalFiles(options.model, source);
  if (await readConfig(files, fileNames.adapterConfig))
    throw badInput(
      `${files.name} is an adapter: fine-tune its base model, or go on with --resume and more --steps`,
    );
  const given = await needed(files, fileNames.config, readConfig(files, fileNames.config));
  const outline = emptyModel(await openTracingDevice(), given, {});
  const plan = planOf(options, outline, files.address);
  const defaults = planOf({ ...options, set: {} }, outline, files.address).settings;
  const earlier = await earlierRun(options.checkpoint, options.resume === true, plan, defaults);
  const data = readData
    ? await readData(outline, plan)
    : await loadData(options, outline, await loadTokenizer(options.model, source), plan.settings);
  const estimatedBytes = await checkFits(device, jobOf(options, given, data), plan, options.memory);
  releaseMemory(device);
  const model = await loadModel(device, options.model, {
    ...source,
    ...buildOptionsOf(plan),
    labels: data.classes,
  });
  releaseMemory(device);
  addAdapters(model, plan);
  const frozenHash = await hashOfFrozen(model);
  if (earlier && earlier.frozenHash !== frozenHash)
    throw badInput(`${options.checkpoint} does not fit: the weights of ${files.name} have changed`);
  model.train().recompute = options.recompute === true;
  options.onNote?.(`Read ${data.description}.`);
  return { plan, earlier, data, model, estimatedBytes, frozenHash };
}

/**
 * A checkpoint leaves frozen weights out, so it knows them by the first bytes of each. Codes do not
 * count, as backends may round them differently.
 */
async function hashOfFrozen(model: Model): Promise<string> {
  const frozen = [...model.parameters().values()].filter(
    ({ needsGradient, stored }) => !needsGradient && !stored.is('quantized'),
  );
  const starts = frozen.map(({ stored: { main } }) =>
    main.view(0, 'u8', [Math.min(main.byteLength, 1024)]).readBytes(),
  );
  return hashOfData({ data: await Promise.all(starts) });
}

function experimentOf(
  model: Model,
  data: FinetuneData,
  { settings }: FinetunePlan,
  batchAt: (batch: number) => readonly Sequence[],
): Experiment {
  return {
    model,
    description: data.description,
    data: dataBytes(data),
    loss: (batch) => lossOf(model, batchAt(batch)),
    async validate() {
      // Its buffers have other sizes than a step's, and would come on top of them.
      model.device.trim();
      return validate(model, data.validation, settings.batch).finally(() => model.device.trim());
    },
  };
}

/** Validates in f32, and compares one pass with that of the method on the optimizer's weights. */
async function begin(
  model: Model,
  experiment: Experiment,
  batch: Sequence[],
  plan: FinetunePlan,
  steps: number,
) {
  const { valLoss, valAccuracy } = await experiment.validate();
  if (!Number.isFinite(valLoss))
    throw badInput(
      "the model's loss is not finite before any training, so its weights are damaged",
    );
  const start: Start = { valLossBefore: valLoss, valAccuracyBefore: valAccuracy };
  const exact = await probe(model, batch);
  model.device.trim();
  const trainer = trainerOf(model, plan, steps);
  model.device.trim();
  const isExact =
    plan.method === 'f32' && [...trainer.learned.keys()].every(({ stored }) => stored.is('f32'));
  if (isExact) return { trainer, start };
  useMethod(model, plan, steps);
  await calibrate(model, plan, batch);
  const check = compare(exact, await probe(model, batch));
  return { trainer, start: { ...start, check: { ...check, broken: isBroken(check) } } };
}

/** Leaves the model as it is saved, with exact arithmetic on the optimizer's full weights, and validates that. */
async function finish(experiment: Experiment, trainer: Trainer): Promise<Validation> {
  trainer.dispose();
  quantizeLayers(trainer.model, 'f32');
  for (const parameter of trainer.learned.keys()) {
    trainer.device.trim();
    parameter.store((weights) => weights);
  }
  return validated(experiment, trainer);
}

/** Fine-tunes on a device that it is given for this alone: closing the device frees the run. */
export async function runFinetuning(
  device: Device,
  options: FinetuneOptions,
): Promise<FinetuneResult | Interrupted> {
  const { plan, earlier, data, model, estimatedBytes, frozenHash } = await prepare(device, options);
  const { batchAt, sample, defaultSteps, tokensPerStep } = scheduleOf(data, plan);
  const steps = options.steps ?? earlier?.steps ?? defaultSteps;
  const experiment = experimentOf(model, data, plan, batchAt);
  const { trainer, start } = earlier
    ? { trainer: trainerOf(model, plan, steps), start: earlier.start as Start }
    : await begin(model, experiment, probeBatch(sample), plan, steps);
  if (start.check && (!earlier || start.check.broken))
    options.onNote?.(describeCheck(start.check, `${plan.method} with ${plan.optimizer}`));
  useMethod(model, plan, steps);
  if (!earlier) await calibrate(model, plan, sample);
  const notes: RunNotes = {
    plan,
    steps,
    dataHash: await hashOfData(experiment),
    history: earlier?.history ?? [],
    start,
    frozenHash,
  };
  await resumeRun(trainer, notes, earlier, options);

  const resumedAt = trainer.steps;
  const rateOf = (stepNs: number) => stepNs && (1e9 * tokensPerStep) / stepNs;
  releaseMemory(device);
  options.onStart?.();
  const measured = await runSteps(experiment, trainer, notes, {
    ...options,
    validations: Number(plan.settings.validations) || Math.min(5, Math.ceil(steps / 100)),
    validatesEnd: false,
    checkpointGapMs: checkpointGapMsPerByte * (trainer.weightBytes + trainer.optimizer.stateBytes),
    onStep: (step, _, history, stepNs) =>
      options.onStep?.({
        step,
        steps,
        loss: history.at(-1)?.loss,
        tokensPerSecond: rateOf(stepNs),
        secondsLeft: ((steps - step) * stepNs) / 1e9,
      }),
  });
  if (trainer.steps < steps) return { interruptedAt: trainer.steps };
  const summary = await summaryOf(experiment, trainer, notes, options);
  const quantized = plan.settings.validateQuantized
    ? await validated(experiment, trainer)
    : undefined;
  const validation = await finish(experiment, trainer);
  Object.assign(notes.history.at(-1) ?? {}, validation);
  await (plan.settings.lora > 0 ? saveAdapter(model, options.out) : saveModel(model, options.out));
  return {
    ...summary,
    ...{ model: options.model, out: options.out, recompute: model.recompute, resumedAt },
    ...start,
    ...validation,
    ...(quantized && { quantized }),
    ...measured,
    learnedParameters: [...trainer.learned.keys()].reduce(
      (sum, { shape }) => sum + elementCount(shape),
      0,
    ),
    tokensPerSecond: rateOf(measured.stepMedianNs),
    peakRssBytes: 1024 * process.resourceUsage().maxRSS,
    estimatedBytes,
  };
}
