// The two phases of generating: a prompt into the KV cache, and one token after it.
import { type Device, slice, storedBytes, type Tensor } from '@lowbit/core';
import { inferenceRecipeNames } from '@lowbit/fqt';
import { Decoder } from '@lowbit/models/decoder';
import { quantizeLayers } from '@lowbit/nn';
import { defineWorkload, type PreparedCase, type Problem } from '../../workload.ts';
import {
  arithmeticOf,
  bytesPerWeight,
  checkModel,
  idsOf,
  modelParams,
  recipeOf,
  sampleLength,
  sampleOf,
  type Settings,
  shared,
} from './common.ts';
import { presetModel, presets, weightCounts } from './presets.ts';

function modelOf(device: Device, { params, seed }: Problem<Settings>) {
  const model = presetModel(device, params.model, { ...params, seed });
  return quantizeLayers(model, recipeOf(params.method));
}

/** The first runs of decoding are recorded. The check is of one that is replayed, as timed ones are. */
const runsBeforeCheck = 4;

/** Times the last `timed` tokens of each sequence. The cache holds the others. */
function prepare(device: Device, problem: Problem<Settings>, timed: number): PreparedCase {
  const { batch, context } = problem.params;
  const model = modelOf(device, problem);
  const decoder = new Decoder(model, { batch, capacity: context });
  const held = context - timed;
  const values = idsOf(problem);
  const ids = device.scope(() => {
    const all = device.tensor(values, [batch, context], 'i32');
    if (held > 0) model.predictNext(slice(all, 1, 0, held));
    return slice(all, 1, held, context);
  });
  const lastIds = values.filter((_, index) => index % context === held);
  const run = () => {
    decoder.cache.truncate(held);
    return timed === 1 ? decoder.next(lastIds) : model.predictNext(ids);
  };
  return {
    run: () => void run(),
    outputs() {
      for (let index = 0; timed === 1 && index < runsBeforeCheck; index++) run();
      return { logits: device.scope(() => sampleOf(slice(run(), 0, batch - 1, batch))) };
    },
    stateBytes: () => storedBytes([...model.parameters().values()]) + decoder.cache.bytes,
  };
}

/** The last sequence alone, and with no cache. */
function oracle(device: Device, problem: Problem<Settings>): Tensor {
  const { context, weights } = problem.params;
  const params = { ...problem.params, weights: weights === 'f32' ? 'bf16' : weights };
  const ids = device.tensor(idsOf(problem).subarray(-context), [1, context], 'i32');
  return sampleOf(modelOf(device, { ...problem, params }).predictNext(ids));
}

const exactParams = { method: 'f32', weights: 'f32' } as const;

function workloadOf(
  phase: 'prefill' | 'decode',
  summary: string,
  defaults: Parameters<typeof modelParams>[0],
  gpuBatch: number,
) {
  const timedOf = ({ context }: Settings) => (phase === 'decode' ? 1 : context);
  const model = 'smollm2-135m';
  const onGpu = { batch: gpuBatch, context: 128 };
  return defineWorkload<Settings>({
    ...shared,
    name: `model/${phase}`,
    summary,
    params: modelParams(defaults, inferenceRecipeNames),
    baselineParams: () => exactParams,
    suites: {
      edge: [],
      full: [exactParams, { model }],
      gpu: [
        { model, ...onGpu, ...exactParams },
        { model, ...onGpu },
        { model: 'tinyllama-1.1b', ...onGpu },
      ],
    },
    outputs: { logits: [String(sampleLength)] },
    cost(params) {
      const { method, weights, batch, context } = params;
      const { layers, width, heads, kvHeads } = presets[params.model];
      const { blocks, head } = weightCounts(presets[params.model]);
      const timed = timedOf(params);
      const scores = layers * width * (2 * context - timed + 1);
      const cacheBytes = (8 * layers * batch * context * width * kvHeads) / heads;
      return {
        ops: 2 * batch * (timed * (blocks + scores) + head),
        bytesMoved: (blocks + head) * bytesPerWeight[weights] + cacheBytes,
        tokens: batch * timed,
        // The `int8` recipe leaves a sequence of one token in f32.
        arithmetic: timed === 1 && method === 'int8' ? 'f32' : arithmeticOf(method),
      };
    },
    prepare: (device, problem) => prepare(device, problem, timedOf(problem.params)),
    check: (outputs, problem, slack) =>
      checkModel(outputs, problem, slack, {
        label: 'logits',
        tokens: problem.params.context,
        exactParams,
        oracle,
      }),
  });
}

export const inferenceWorkloads = [
  workloadOf(
    'prefill',
    "a language model takes prompts into its cache, and gives the next token's logits",
    { method: 'int8', weights: 'bf16' },
    16,
  ),
  workloadOf(
    'decode',
    'it takes the last token of each sequence, with the others in its cache',
    { method: 'f32', weights: 'int8' },
    1,
  ),
];
