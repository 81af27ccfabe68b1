// Predicts a combination's step from parts of the model, with random weights: one block, and a slice
// of the vocabulary.
import { assign, type Device, LowbitError, StoredWeights, uniform } from '@lowbit/core';
import type { Model } from '@lowbit/models';
import { emptyModel } from '@lowbit/models/build';
import { Config, type Json } from '@lowbit/models/config';
import type { Module, Trainer } from '@lowbit/nn';
import type { Sequence } from '../data/sequences.ts';
import { longestOf } from '../finetune/batches.ts';
import { probe } from '../finetune/check.ts';
import { needsOf } from '../finetune/fit.ts';
import {
  addAdapters,
  buildOptionsOf,
  type FinetunePlan,
  planOf,
  trainerOf,
  useMethod,
} from '../finetune/plan.ts';
import { asFinetune, type TrialRequest } from './subject.ts';
import { timeSteps, trialSteps } from './time-steps.ts';
import { errorsOf, peakRssBytes, referenceOf, type Trial } from './whole.ts';

interface Part {
  blocks: 0 | 1;
  vocabulary: number;
}

const leastVocabulary = 64;
/** The elements of the largest table of tokens that is timed. */
const maxTableSize = 2 ** 23;
const timedSeconds = 0.4;

/** Each architecture reads one of the two keys for its depth. */
const resized = (json: Json, blocks: number, vocabulary: number) =>
  new Config(
    { ...json, num_hidden_layers: blocks, n_layer: blocks, vocab_size: vocabulary },
    'the config',
  );

const within = (vocabulary: number, batch: readonly Sequence[]) =>
  batch.map((sequence) => ({ ...sequence, ids: sequence.ids.map((id) => id % vocabulary) }));

/** On the device, as the host would take longer than the steps. Matrices have a std of 0.02. */
function fillRandomly(model: Model, seed: number): void {
  for (const [place, [name, parameter]] of [...model.parameters()].entries()) {
    if (parameter.loaded) continue;
    const { device, shape, format } = parameter;
    const [a, b] = [0, 1].map((step) => uniform({ seed, stream: place, step }));
    const constant = name.endsWith('.bias') ? 0 : 1;
    parameter.replace(() => {
      const values = device.empty(shape);
      assign(values, shape.length === 1 ? constant : a.sub(b).mul(0.05));
      return StoredWeights.of(values).convertedTo(format);
    });
  }
}

/** Runs `work` on a part of the model, set up for `request`, and frees it. */
async function withPart<T>(
  device: Device,
  request: TrialRequest,
  json: Json,
  { blocks, vocabulary }: Part,
  work: (model: Model, plan: FinetunePlan) => Promise<T>,
): Promise<T> {
  // The second of two blocks is kept, as some recipes spare a model's first layer.
  const config = resized(json, 2, vocabulary);
  const outline = emptyModel(device, config, {});
  const plan = planOf(asFinetune(request), outline, '');
  outline.dispose();
  const model = emptyModel(device, config, buildOptionsOf(plan)).train();
  addAdapters(model, plan);
  useMethod(model, plan, trialSteps);
  for (const block of (model.blocks as Module[]).splice(0, 2 - blocks)) block.dispose();
  fillRandomly(model, plan.seed);
  // The first norm stands for the blocks before, which need a gradient from all that follows them.
  const norm = [...model.parameters().values()].find(({ shape }) => shape.length === 1);
  if (norm) norm.needsGradient = true;
  model.recompute = request.recompute === true;
  try {
    return await work(model, plan);
  } finally {
    model.dispose();
    device.trim();
  }
}

async function withTrainer<T>(
  model: Model,
  plan: FinetunePlan,
  work: (trainer: Trainer) => Promise<T>,
): Promise<T> {
  const trainer = trainerOf(model, plan, trialSteps);
  return work(trainer).finally(() => trainer.dispose());
}

/** Times a step on `median`. With `probed`, it also gives the error of the one block. The memory is that of this process. */
export async function tryOneBlock(
  device: Device,
  request: TrialRequest,
  json: Json,
  median: Sequence[],
  probed?: Sequence[],
): Promise<Trial> {
  const outline = emptyModel(device, new Config(json, 'the config'), {});
  const [depth, [vocabulary, width]] = [outline.blocks.length, outline.tokens.weight.shape];
  outline.dispose();
  const least = Math.min(leastVocabulary, vocabulary);
  const most = Math.min(
    Math.max(64 * Math.floor(maxTableSize / width / 64), 2 * least),
    vocabulary,
  );
  const block: Part = { blocks: 1, vocabulary: least };
  for (const each of probed ? [request, referenceOf(request)] : [request]) {
    const config = resized(json, 1, least);
    const { bytes } = await needsOf({
      request: asFinetune(each),
      config,
      length: longestOf(median),
    });
    if (bytes > device.maxBytes)
      throw new LowbitError('out-of-memory', `even one block does not fit ${device.info.backend}`);
  }
  const secondsOf = (part: Part) =>
    withPart(device, request, json, part, (model, plan) => {
      const batch = within(part.vocabulary, median);
      // The best step counts: the first few run cold JavaScript, which a whole model has warmed in one.
      return withTrainer(
        model,
        plan,
        async (trainer) => (await timeSteps(trainer, plan, [batch], timedSeconds))[0],
      );
    });
  const withBlock = await secondsOf(block);
  const base = await secondsOf({ blocks: 0, vocabulary: least });
  const perToken =
    most > least ? ((await secondsOf({ blocks: 0, vocabulary: most })) - base) / (most - least) : 0;
  const stepSeconds =
    base + depth * Math.max(withBlock - base, 0) + (vocabulary - least) * Math.max(perToken, 0);
  const figures = { stepSeconds, peakRssBytes: peakRssBytes() };
  if (!probed) return figures;
  const batch = within(least, probed);
  const reference = await withPart(device, referenceOf(request), json, block, (model) =>
    probe(model, batch),
  );
  const own = await withPart(device, request, json, block, (model, plan) =>
    withTrainer(model, plan, () => probe(model, batch)),
  );
  return { ...figures, ...errorsOf(reference, own) };
}
