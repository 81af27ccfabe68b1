import { type Device, errorMetrics, linear, normalValues, storedBytes } from '@lowbit/core';
import { Stamp, StampLinear } from '@lowbit/sequence';
import { blockFault } from '../checks/blocks.ts';
import { compare } from '../checks/compare.ts';
import { onReference } from '../checks/on-reference.ts';
import { onWasm } from '../checks/oracle.ts';
import { evenlySpread, pickAlong } from '../checks/picks.ts';
import { param, type ParamSpecs } from '../params.ts';
import {
  f32Bytes,
  f32Tensor,
  floatsOf,
  mapValues,
  normalInputs,
  sum,
  uploadF32,
} from '../tensors.ts';
import { defineWorkload, type Inputs, type Problem } from '../workload.ts';

type Sizes = Record<'tokens' | 'features' | 'out', number>;
type Settings = Sizes & {
  bits?: '4' | '8';
  highRows?: number;
  transform?: 'haar' | 'dct' | 'wht';
  exemptFirst?: boolean;
};

const sizes = {
  tokens: param.size(2048),
  features: param.size(1024),
  out: param.size(1024, 'features'),
};
const mixed = { ...sizes, bits: param.choice('4', '8'), highRows: param.integer(64, 0, 2 ** 20) };
const stamped = {
  ...mixed,
  transform: param.choice('haar', 'dct', 'wht'),
  exemptFirst: param.flag(false),
};

const inputs = { x: ['tokens', 'features'], w: ['out', 'features'] };
const outputs = { y: ['tokens', 'out'] };

const correlation = 0.95;
const sampledColumns = 16;

/** As in real activations, each token resembles the one before. */
function generate(settings: Sizes): Inputs {
  const tensors = normalInputs(inputs, settings);
  const x = floatsOf(tensors.x);
  const fresh = Math.sqrt(1 - correlation ** 2);
  for (let i = settings.features; i < x.length; i++) {
    x[i] = correlation * x[i - settings.features] + fresh * x[i];
  }
  return tensors;
}

/** Weights are quantized beforehand, and activations in each run. */
function prepare(device: Device, { params, inputs }: Pick<Problem<Settings>, 'params' | 'inputs'>) {
  const { x, w } = mapValues(inputs, (tensor) => uploadF32(device, tensor));
  if (!params.bits)
    return { run: () => ({ y: linear(x, w) }), stateBytes: () => storedBytes(x, w) };
  const { tokens, highRows, transform = 'none', exemptFirst } = params;
  const weightBits = params.bits === '4' ? 4 : 8;
  const stamp = new Stamp(device, { tokens, highRows, transform, exemptFirst });
  const layer = new StampLinear(w, { weightBits, clipWeights: false });
  w.dispose();
  return {
    run: () => ({ y: layer.forward(x, stamp) }),
    stateBytes: () => Math.ceil((x.length * stamp.averageBits + w.length * weightBits) / 8),
  };
}

function timesVector(matrix: Float32Array, vector: ArrayLike<number>): Float64Array {
  const result = new Float64Array(matrix.length / vector.length);
  for (let row = 0, at = 0; row < result.length; row++) {
    for (let i = 0; i < vector.length; i++) result[row] += matrix[at++] * vector[i];
  }
  return result;
}

/** The relative error of a random projection of the columns, which needs no whole product. */
function mixedColumnsError(y: Float32Array, { params, inputs }: Problem<Settings>): number {
  const mix = normalValues(params.out, { seed: 1 });
  const weights = new Float64Array(params.features);
  floatsOf(inputs.w).forEach((weight, i) => {
    weights[i % params.features] += weight * mix[Math.floor(i / params.features)];
  });
  return errorMetrics(timesVector(y, mix), timesVector(floatsOf(inputs.x), weights)).relativeL2;
}

/** Columns of the result are independent, so the reference computes a few for all tokens. */
async function check(
  { y }: Record<string, Float32Array>,
  problem: Problem<Settings>,
  slack: number,
) {
  const { tokens, features, out } = problem.params;
  const columns = evenlySpread(out, sampledColumns);
  const inputs = { ...problem.inputs, w: pickAlong(problem.inputs.w, 0, columns) };
  const sampled = (params: Settings) =>
    onReference((device) => prepare(device, { params, inputs }).run());
  const { y: exact } = await sampled({ tokens, features, out });
  const { y: expected } = problem.params.bits ? await sampled(problem.params) : { y: exact };
  const actual = floatsOf(pickAlong(f32Tensor(y, [tokens, out]), 1, columns));
  const overall = mixedColumnsError(y, problem);
  const limit = 4 * errorMetrics(expected, exact).relativeL2 + 1e-4 + slack;
  const checksAll = problem.generated && tokens >= 64;
  // In that projection, the error of 4 bits would hide a stale block.
  const whole = problem.params.bits && (await onWasm((device) => prepare(device, problem).run()));
  const wrong =
    compare({ label: 'y', actual, expected, exact, slack }) ??
    (whole && blockFault({ label: 'y', actual: y, expected: whole.y, slack })) ??
    (overall <= (checksAll ? limit : Number.MAX_VALUE)
      ? undefined
      : `y is off by ${overall.toExponential(1)} over all its columns`);
  return { wrong, error: errorMetrics(actual, exact) };
}

function linearWorkload(
  method: string,
  params: Partial<ParamSpecs<Required<Settings>>>,
  summary: string,
) {
  return defineWorkload<Settings>({
    name: `sequence/${method}`,
    summary,
    ...(params.bits
      ? { arithmetic: 'i8', baseline: 'sequence/linear-f32' }
      : { arithmetic: 'f32' }),
    params: params as ParamSpecs<Settings>,
    suites: { quick: [], full: [{}, { features: 4096 }], edge: [{ tokens: 512, features: 512 }] },
    inputs,
    outputs,
    generate,
    cost: (settings) => ({
      ops: 2 * settings.tokens * settings.features * settings.out,
      bytesMoved: sum(f32Bytes(settings, inputs, outputs)),
    }),
    prepare,
    check,
  });
}

export const stampWorkloads = [
  linearWorkload('linear-f32', sizes, 'a linear layer on a whole sequence, in f32'),
  linearWorkload('mixed', mixed, 'the same with 8 bits for the first rows and 4 for the rest'),
  linearWorkload('stamp', stamped, 'STaMP: the same after a transform along the tokens'),
];
