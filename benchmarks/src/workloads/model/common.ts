// What the model workloads share: their keys, their tokens, and the check of a deep network.
import { asF32, type Device, errorMetrics, gather, type Tensor, uniformValues } from '@lowbit/core';
import { inferenceRecipeNamed, recipeNames, recipeTable } from '@lowbit/fqt';
import { type WeightType, weightTypes } from '@lowbit/nn';
import { blockFault } from '../../checks/blocks.ts';
import { compare, rootMeanSquare } from '../../checks/compare.ts';
import { onOracle } from '../../checks/oracle.ts';
import { param, type Params } from '../../params.ts';
import { f32Tensor, floatsOf } from '../../tensors.ts';
import type { Inputs, Outputs, Problem, Verdict } from '../../workload.ts';
import { type PresetName, presetNames, presets, weightCounts } from './presets.ts';

export type Settings = Params & {
  model: PresetName;
  method: string;
  weights: WeightType;
  batch: number;
  context: number;
};

/** A key that takes any of `all`. */
export const choiceOf = <Choice extends string>(initial: Choice, all: readonly Choice[]) =>
  param.choice(initial, ...all.filter((other) => other !== initial));

export const modelParams = (
  defaults: Pick<Settings, 'method' | 'weights'>,
  methods = recipeNames,
) => ({
  model: choiceOf('small', presetNames),
  method: choiceOf(defaults.method, methods),
  weights: choiceOf(defaults.weights, weightTypes),
  batch: param.size(1),
  context: param.size(64),
});

export const bytesPerWeight: Record<WeightType, number> = { f32: 4, bf16: 2, int8: 1, int4: 0.75 };

/** As in the `fqt/` workloads, it is without what it does only at the start of a run. */
export function recipeOf(method: string) {
  if (!(method in recipeTable)) return inferenceRecipeNamed(method);
  const { create, bits } = { ...recipeTable[method], ...recipeTable[method].steady };
  return create({ bits });
}

export const arithmeticOf = (method: string) => (['f32', 'bf16'].includes(method) ? method : 'i8');

export const shared = {
  inputs: { ids: ['batch', 'context'] },
  wallClock: true,
  warmUpMs: 300,
  generate({ batch, context }: Settings): Inputs {
    const ids = uniformValues(batch * context, { seed: 0 }).map((u) => Math.floor(u * 2 ** 24));
    return { ids: f32Tensor(ids, [batch, context]) };
  },
  smaller({ model }: Settings) {
    const index = presetNames.indexOf(model);
    return index > 0 ? { model: presetNames[index - 1] } : undefined;
  },
};

/** The ids, taken modulo the vocabulary, so that any input fits any model. */
export function idsOf({ params, inputs }: Problem<Settings>): Float32Array {
  const { vocabulary } = presets[params.model];
  return floatsOf(inputs.ids).map((id) => Math.floor(Math.abs(id)) % vocabulary);
}

/** How many values of each tensor are checked. No preset has a smaller matrix or vocabulary. */
export const sampleLength = 512;

/** An odd stride, so that the sample meets many rows and many columns. */
export function sampleOf(tensor: Tensor): Tensor {
  const { device, length } = tensor;
  const stride = (Math.floor(length / sampleLength) - 1) | 1;
  const places = Int32Array.from({ length: sampleLength }, (_, index) => index * stride);
  const picked = gather(tensor.reshape([length]), device.tensor(places, [sampleLength], 'i32'));
  return asF32(picked, 'a sample');
}

/** The multiply-adds of a forward pass that the reference can afford. */
const referenceBudget = 2 ** 24;
/** What f32's rounding adds up to through many layers. */
const depthSlack = 2e-4;
/**
 * One flipped code changes the rounding of all later layers. So two right answers differ as
 * independent draws do, by about 1.4 times the method's error, and neither is nearly exact.
 */
const [mostShare, leastShare] = [2.5, 0.25];

const exactResults = new WeakMap<Inputs, Map<string, Promise<Outputs>>>();

export interface ModelCheck {
  /** The name of the one output. */
  label: string;
  /** How many tokens the oracle runs. */
  tokens: number;
  /** The keys under which the same work is exact. */
  exactParams: Partial<Settings>;
  /** Only as much of the work as the output depends on. */
  oracle(device: Device, problem: Problem<Settings>): Tensor;
}

export async function checkModel(
  outputs: Outputs,
  problem: Problem<Settings>,
  slack: number,
  { label, tokens, exactParams, oracle }: ModelCheck,
): Promise<Verdict> {
  const { blocks, head } = weightCounts(presets[problem.params.model]);
  const known = exactResults.get(problem.inputs) ?? new Map<string, Promise<Outputs>>();
  exactResults.set(problem.inputs, known);
  const resultUnder = async (params: Settings) => {
    const key = [label, params.model, params.method, params.weights].join();
    const work = (device: Device) => ({ [label]: oracle(device, { ...problem, params }) });
    if (!known.has(key)) known.set(key, onOracle((blocks + head) * tokens > referenceBudget, work));
    return (await known.get(key))?.[label] as Float32Array;
  };
  const actual = outputs[label];
  const exact = await resultUnder({ ...problem.params, ...exactParams } as Settings);
  const expected = await resultUnder(problem.params);
  const errorOf = (values: Float32Array) =>
    rootMeanSquare(exact.map((value, i) => values[i] - value));
  const comparison = { label, actual, expected, exact, slack: slack + depthSlack };
  const isChaotic = problem.params.method !== 'f32';
  const isTooExact =
    errorOf(expected) > 5 * depthSlack * rootMeanSquare(exact) &&
    errorOf(actual) < leastShare * errorOf(expected);
  return {
    wrong:
      compare({ ...comparison, share: isChaotic ? mostShare : undefined }) ??
      blockFault({ ...comparison, noise: isChaotic ? errorOf(expected) : 0 }) ??
      (isTooExact ? `${label} is far nearer to f32's than this method's can be` : undefined),
    error: errorMetrics(actual, exact),
  };
}
