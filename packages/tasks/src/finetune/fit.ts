// Refuses a job that cannot fit, before its weights are downloaded. A step is traced on a device that
// counts its buffers and computes nothing.
import { Device, LowbitError, StoredWeights, tracingDriver } from '@lowbit/core';
import type { Model } from '@lowbit/models';
import { emptyModel } from '@lowbit/models/build';
import { Config } from '@lowbit/models/config';
import type { WeightType } from '@lowbit/nn';
import { longestOf, lossOf } from './batches.ts';
import type { FinetuneData } from './data.ts';
import {
  addAdapters,
  buildOptionsOf,
  type FinetunePlan,
  type FinetuneRequest,
  planOf,
  trainerOf,
  useMethod,
} from './plan.ts';

export interface Job {
  readonly request: FinetuneRequest;
  readonly config: Config;
  /** Of the longest sequence in the data. */
  readonly length: number;
}

export interface Needs {
  bytes: number;
  /** Of the largest tensor. */
  tensorBytes: number;
}

/** Node, the tokenizer, the kernels' scratch memory and a checkpoint on its way to the disk. */
const overheadBytes = 200 * 2 ** 20;

export const usualRank = 16;

const sized = (bytes: number) =>
  bytes < 2 ** 31 ? `${Math.ceil(bytes / 2 ** 20)} MiB` : `${(bytes / 2 ** 30).toFixed(1)} GiB`;

/** A device that computes nothing, for models without weights. */
export function openTracingDevice(onAlloc?: (bytes: number) => void): Promise<Device> {
  const driver = tracingDriver(() => undefined);
  const info = { ...driver.info, maxTensorBytes: 2 ** 40 };
  return Device.open({
    name: 'tracing',
    open: () => Promise.resolve({ ...driver, info, alloc: (bytes) => onAlloc?.(bytes) }),
  });
}

/** A classifier gets a head for the classes of the data. */
export function jobOf(request: FinetuneRequest, given: Config, data: FinetuneData): Job {
  const head = data.classes && { id2label: { ...data.classes }, num_labels: undefined };
  const config = new Config({ ...given.json, ...head }, given.file);
  return {
    request,
    config,
    length: Math.max(longestOf(data.training), longestOf(data.validation)),
  };
}

function fillBlank(model: Model): void {
  for (const parameter of model.parameters().values()) {
    const { device, shape, format } = parameter;
    parameter.replace(() => StoredWeights.of(device.empty(shape)).convertedTo(format));
  }
}

export async function needsOf({ request, config, length }: Job): Promise<Needs> {
  let tensorBytes = 0;
  const device = await openTracingDevice((bytes) => (tensorBytes = Math.max(tensorBytes, bytes)));
  try {
    const plan: FinetunePlan = planOf(request, emptyModel(device, config, {}), '');
    const model = emptyModel(device, config, buildOptionsOf(plan)).train();
    addAdapters(model, plan, true);
    fillBlank(model);
    const trainer = trainerOf(model, plan, 1);
    useMethod(model, plan, 1);
    model.recompute = request.recompute === true;
    const { batch: size, context, microbatches } = plan.settings;
    const batch = Array.from({ length: size }, () => ({
      ids: new Int32Array(Math.min(length, context)),
      label: 0,
    }));
    device.trim();
    // Two microbatches need as much as any number.
    await trainer.step(
      ...Array.from({ length: Math.min(microbatches, 2) }, () => () => lossOf(model, batch)),
    );
    const { liveBytes, pooledBytes, peakBytes } = device.memory();
    // int4 weights are loaded as int8, to be calibrated.
    const loadBytes = plan.settings.weights === 'int4' ? model.parameterCount : 0;
    const bytes = Math.max(peakBytes, liveBytes + pooledBytes, loadBytes) + overheadBytes;
    return { bytes, tensorBytes };
  } catch (error) {
    // A tensor has more elements than any backend can count.
    if (!(error instanceof LowbitError && error.code === 'out-of-memory')) throw error;
    return { bytes: Infinity, tensorBytes };
  } finally {
    await device.close();
  }
}

export type Change = Partial<FinetuneRequest>;

/** The same step, with the activations of one sequence at a time. */
export const oneAtATime = ({ settings: { batch, microbatches } }: FinetunePlan) =>
  batch > 1 && { batch: 1, set: { microbatches: Math.min(batch * microbatches, 4096) } };

/** From those that change nothing in the result, to those that change most. */
function remediesFor(plan: FinetunePlan, length: number): Change[] {
  const { lora, weights } = plan.settings;
  const recompute = true;
  const inTurn = oneAtATime(plan);
  const smaller = (['int8', 'int4'] as WeightType[]).filter(
    (type) => weights !== 'int4' && type !== weights,
  );
  const adapters = [weights, ...smaller].map((type) => ({
    recompute,
    lora: lora || usualRank,
    weights: type,
  }));
  const least = { ...adapters.at(-1), ...inTurn };
  return [
    { recompute },
    { recompute, ...inTurn },
    { recompute, optimizer: 'flash-adamw', ...inTurn },
    ...adapters,
    least,
    ...[2, 4, 16].map((part) => ({ ...least, context: Math.max(2, Math.floor(length / part)) })),
  ];
}

/** The words to add to the command. */
function argumentsOf({ set = {}, ...flags }: Change, { request }: Job, plan: FinetunePlan): string {
  const present: Record<string, unknown> = {
    ...plan.settings,
    optimizer: plan.optimizer,
    recompute: request.recompute,
  };
  const isNew = ([key, value]: [string, unknown]) => present[key] !== value;
  return [
    ...Object.entries(flags)
      .filter(isNew)
      .map(([key, value]) => (value === true ? `--${key}` : `--${key} ${String(value)}`)),
    ...Object.entries(set)
      .filter(isNew)
      .map(([key, value]) => `--set ${key}=${value}`),
  ].join(' ');
}

/** Gives the bytes that the job needs, or throws `out-of-memory` with the mildest change that fits. */
export async function checkFits(
  device: Device,
  job: Job,
  plan: FinetunePlan,
  allowedBytes = Infinity,
): Promise<number> {
  const { backend, maxTensorBytes } = device.info;
  const limit = Math.min(device.maxBytes, allowedBytes);
  const fits = ({ bytes, tensorBytes }: Needs) => bytes <= limit && tensorBytes <= maxTensorBytes;
  const needs = await needsOf(job);
  if (fits(needs)) return needs.bytes;
  const holder = allowedBytes < device.maxBytes ? '--memory allows' : `${backend} has`;
  const problem =
    needs.bytes === Infinity
      ? 'this job has a tensor with more elements than any backend takes'
      : needs.bytes > limit
        ? `this job needs about ${sized(needs.bytes)} of memory, but ${holder} ${sized(limit)}`
        : `this job needs a tensor of ${sized(needs.tensorBytes)}, but one on ${backend} holds ${sized(maxTensorBytes)}`;
  const tried = new Set(['']);
  let least = needs.bytes;
  for (const change of remediesFor(plan, job.length)) {
    const words = argumentsOf(change, job, plan);
    if (tried.has(words)) continue;
    tried.add(words);
    const request = { ...job.request, ...change, set: { ...job.request.set, ...change.set } };
    const other = await needsOf({ ...job, request }).catch((error: unknown) => {
      // The change conflicts with a setting that was given.
      if (!(error instanceof LowbitError)) throw error;
    });
    if (other && fits(other))
      throw new LowbitError(
        'out-of-memory',
        `${problem}; with ${words} it needs about ${sized(other.bytes)}`,
      );
    least = Math.min(least, other?.bytes ?? least);
  }
  const smallest = least < Infinity ? ` needs about ${sized(least)}` : ' does not fit';
  throw new LowbitError(
    'out-of-memory',
    `${problem}; even a LoRA on int4 weights with a small batch${smallest}, so take a smaller model or a larger device`,
  );
}
