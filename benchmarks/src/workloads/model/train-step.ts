// One whole step of fine-tuning: forward, loss, backward and the optimizer.
import { assign, concat, type Device, type Tensor } from '@lowbit/core';
import type { LanguageModel } from '@lowbit/models/shared';
import { backward, type Parameter, quantizeLayers, Trainer } from '@lowbit/nn';
import { type OptimizerName, optimizerNames } from '@lowbit/optim';
import { methodOf } from '@lowbit/optim/methods/index';
import { param } from '../../params.ts';
import { defineWorkload, type PreparedCase, type Problem } from '../../workload.ts';
import {
  arithmeticOf,
  bytesPerWeight,
  checkModel,
  choiceOf,
  idsOf,
  modelParams,
  recipeOf,
  sampleLength,
  sampleOf,
  type Settings,
  shared,
} from './common.ts';
import { presetModel, presets, weightCounts } from './presets.ts';

type StepSettings = Settings & { optimizer: OptimizerName; recompute: boolean };

/** Timing repeats one batch. At a usual rate it is soon learned, and the gradients underflow. */
export const stepOptions = { lr: 1e-8, weightDecay: 0.01 };

/** The multiply-adds of a forward pass that the check can afford, and the least that it runs. */
const [checkBudget, leastCheckedTokens] = [2 ** 33, 64];

/** The check scores so many tokens, at the start of the last sequence. */
function checkedTokens({ model, context }: Settings): number {
  const { blocks, head } = weightCounts(presets[model]);
  const runs = Math.max(1, Math.floor(checkBudget / (blocks + head) / leastCheckedTokens));
  return Math.min(context, runs * leastCheckedTokens);
}

/** Weights of any other type are frozen, and adapters learn. */
const hasLora = ({ weights }: Settings) => weights !== 'f32';

const projections = [
  ...['q', 'k', 'v', 'o'].map((name) => `self_attn.${name}_proj`),
  ...['gate', 'up', 'down'].map((name) => `mlp.${name}_proj`),
].map((name) => `layers.0.${name}`);

/** The first block's gradients have passed through all the others. */
export function sampledNames(settings: Settings): string[] {
  if (hasLora(settings))
    return [...projections.map((name) => `${name}.lora.up`), `${projections[0]}.lora.down`];
  const head = presets[settings.model].tied ? 'embed_tokens' : 'lm_head';
  return [...projections, head].map((name) => `${name}.weight`);
}

/** Each id's label is the one after it. */
export function labelsOf(problem: Problem<Settings>) {
  const ids = idsOf(problem);
  const labels = ids.map((_, index) => ids[(index + 1) % ids.length]);
  const start = ids.length - problem.params.context;
  const end = start + checkedTokens(problem.params);
  const checked = labels.map((label, index) => (index >= start && index < end ? label : -100));
  return { ids, labels, checked, start, end };
}

/** As in `lowbit finetune`. */
const precisionOf = ({ method }: Settings) =>
  ({ activationDtype: method === 'f32' ? 'f32' : 'bf16' }) as const;

function sampledGradient(model: LanguageModel, settings: Settings, ids: Tensor, labels: Tensor) {
  const { device } = model;
  const parameters = model.parameters();
  const sampled = sampledNames(settings).map((name) => parameters.get(name));
  return device.scope(() => {
    const samples = sampled.map(() => device.zeros([sampleLength]));
    const sink = (parameter: Parameter, gradient: Tensor) => {
      const index = sampled.indexOf(parameter);
      if (index >= 0) assign(samples[index], sampleOf(gradient));
    };
    backward(device, () => model.loss(ids, labels), { sink, ...precisionOf(settings) });
    return concat(samples, 0);
  });
}

function prepare(device: Device, problem: Problem<StepSettings>): PreparedCase {
  const { params, seed } = problem;
  const model = presetModel(device, params.model, { ...params, lora: hasLora(params), seed });
  const recipe = recipeOf(params.method);
  quantizeLayers(model.train(), recipe);
  model.recompute = params.recompute;
  const options = {
    ...stepOptions,
    ...precisionOf(params),
    gradientRelease: !hasLora(params),
    // On a CPU the host's share is small, and the cases of a worker must share their buffers.
    replay: device.workCounts() !== undefined,
    seed,
  };
  const trainer = new Trainer(model, params.optimizer, options);
  const tokens = labelsOf(problem);
  const [ids, labels, checked] = [tokens.ids, tokens.labels, tokens.checked].map((values) =>
    device.tensor(values, [params.batch, params.context], 'i32'),
  );
  const loss = () => model.loss(ids, labels);
  let scheduling: Promise<void> | undefined;
  return {
    run() {
      scheduling = trainer.step(loss);
      // A failure is reported by `after`, which a survey does not call.
      scheduling.catch(() => undefined);
      return undefined;
    },
    after: recipe.schedule && (async () => scheduling),
    outputs: () => ({ gradient: sampledGradient(model, params, ids, checked) }),
    stateBytes: () => trainer.weightBytes + trainer.optimizer.stateBytes,
  };
}

/** The scored tokens alone, with all weights but the sampled ones frozen, and in bf16 if they can be. */
function oracle(device: Device, problem: Problem<Settings>): Tensor {
  const { params, seed } = problem;
  const weights = hasLora(params) ? params.weights : 'bf16';
  const options = { ...params, weights, lora: hasLora(params), seed };
  const model = presetModel(device, params.model, options);
  const sampled = sampledNames(params);
  for (const [name, parameter] of model.parameters()) {
    if (sampled.includes(name)) parameter.convertTo('f32');
    parameter.needsGradient = sampled.includes(name);
  }
  quantizeLayers(model.train(), recipeOf(params.method));
  const { start, end, ...tokens } = labelsOf(problem);
  const [ids, labels] = [tokens.ids, tokens.labels].map((values) =>
    device.tensor(values.subarray(start, end), [1, end - start], 'i32'),
  );
  return sampledGradient(model, params, ids, labels);
}

const floatParams = (params: Settings) =>
  ({ method: 'f32', weights: hasLora(params) ? 'bf16' : 'f32' }) as const;

export const trainStep = defineWorkload<StepSettings>({
  ...shared,
  name: 'model/train-step',
  summary: "a language model's whole training step; with weights other than f32, of LoRA adapters",
  params: {
    ...modelParams({ method: 'int8', weights: 'f32' }),
    optimizer: choiceOf(
      'flash-adamw',
      // The others round the weights, which makes another model.
      optimizerNames.filter((name) => methodOf(name).weightKinds.includes('f32')),
    ),
    recompute: param.flag(false),
  },
  baselineParams: (params) => ({ ...floatParams(params), optimizer: 'adamw-f32' }),
  suites: {
    edge: [],
    full: [
      { batch: 4, context: 128, method: 'f32', optimizer: 'adamw-f32' },
      { batch: 4, context: 128 },
    ],
    gpu: [
      { model: 'smollm2-135m', batch: 8, context: 512, method: 'f32', optimizer: 'adamw-f32' },
      { model: 'smollm2-135m', batch: 8, context: 512 },
      { model: 'tinyllama-1.1b', batch: 4, context: 512 },
    ],
  },
  outputs: { gradient: [String((projections.length + 1) * sampleLength)] },
  cost(params) {
    const { model, method, weights, batch, context } = params;
    const { layers, width } = presets[model];
    const { blocks, head } = weightCounts(presets[model]);
    const [tokens, passes] = [batch * context, hasLora(params) ? 2 : 3];
    return {
      ops: 2 * tokens * (passes * (blocks + head) + 3 * layers * width * context),
      bytesMoved: passes * (blocks + head) * bytesPerWeight[weights],
      tokens,
      arithmetic: arithmeticOf(method),
    };
  },
  prepare,
  check: (outputs, problem, slack) =>
    checkModel(outputs, problem, slack, {
      label: 'gradient',
      tokens: checkedTokens(problem.params),
      exactParams: floatParams(problem.params),
      oracle,
    }),
});
