import {
  type Device,
  dispose,
  errorMetrics,
  type HostTensor,
  operandsOf,
  slice,
  type Tensor,
} from '@lowbit/core';
import { Ssd } from '@lowbit/sequence';
import { compare } from '../checks/compare.ts';
import { onReference } from '../checks/on-reference.ts';
import { onWasm } from '../checks/oracle.ts';
import { evenlySpread, pickAlong } from '../checks/picks.ts';
import { param } from '../params.ts';
import { f32Bytes, f32Tensor, floatsOf, normalInputs, sum, uploadF32 } from '../tensors.ts';
import { defineWorkload, type Inputs, type Problem } from '../workload.ts';

type Precision = 'f32' | 'i8';

const params = {
  batch: param.size(1),
  tokens: param.size(2048),
  heads: param.size(32),
  headDim: param.size(64),
  groups: param.size(1),
  stateDim: param.size(128),
  chunk: param.size(256),
};

type Sizes = Record<keyof typeof params, number>;

/** `dt` is before its softplus, and the rate of decay is `-exp(aLog)`, as Mamba-2 stores them. */
const inputs = {
  x: ['batch', 'tokens', 'heads', 'headDim'],
  dt: ['batch', 'tokens', 'heads'],
  aLog: ['heads'],
  b: ['batch', 'tokens', 'groups', 'stateDim'],
  c: ['batch', 'tokens', 'groups', 'stateDim'],
};
const outputs = { y: inputs.x };

/** Scales come from this many tokens at the start, so most of the input is unseen. */
const calibrationTokens = 512;

/** Steps from 0.001 to 0.1 and rates from 1 to 16, as in a new Mamba-2. */
function generate(sizes: Sizes): Inputs {
  const tensors = normalInputs(inputs, sizes);
  const { heads } = sizes;
  const dt = floatsOf(tensors.dt);
  for (let i = 0; i < dt.length; i++)
    dt[i] = dt[i] / 2 + Math.log(1e-3 * 100 ** ((i % heads) / heads));
  const aLog = Float32Array.from({ length: heads }, (_, head) => Math.log(1 + ((7 * head) % 16)));
  return { ...tensors, aLog: f32Tensor(aLog, [heads]) };
}

/** Only the lower triangle of a chunk counts as work. */
function cost(sizes: Sizes) {
  const { batch, tokens, heads, headDim, groups, stateDim, chunk } = sizes;
  const seen = (Math.min(chunk, tokens) + 1) / 2;
  return {
    ops: 2 * batch * tokens * (heads * headDim * (2 * stateDim + seen) + groups * stateDim * seen),
    bytesMoved: sum(f32Bytes(sizes, inputs, outputs)),
  };
}

async function prepare(device: Device, precision: Precision, tensors: Inputs, chunk: number) {
  const [x, dt, b, c] = ['x', 'dt', 'b', 'c'].map((name) => uploadF32(device, tensors[name]));
  const [[, tokens, , headDim], [, , groups, stateDim]] = [x.shape, b.shape];
  const a = floatsOf(tensors.aLog).map((log) => -Math.exp(log));
  const ssd = new Ssd(device, { a, dtBias: a.map(() => 0), headDim, groups, stateDim, chunk });
  if (precision === 'i8') {
    const end = Math.min(tokens, Math.max(calibrationTokens, 2 * chunk));
    const start = (tensor: Tensor) => slice(tensor, 1, 0, end);
    const sample = { x: start(x), dt: start(dt), b: start(b), c: start(c) };
    await ssd.calibrate([sample]);
    dispose(sample);
  }
  return {
    run: () => ({ y: ssd.scan({ x, dt, b, c }, { precision }).y }),
    stateBytes: () => (b.length + c.length) * (precision === 'i8' ? 1 : 4),
  };
}

/**
 * Heads and channels are independent, so the reference computes a few of each for all tokens. Every
 * value is then compared with wasm's.
 */
async function check(
  precision: Precision,
  y: Float32Array,
  problem: Problem<Sizes>,
  slack: number,
) {
  const { batch, tokens, heads, headDim, groups, chunk } = problem.params;
  const { x, dt, aLog, b, c } = problem.inputs;
  const [someHeads, channels] = [evenlySpread(heads, 3), evenlySpread(headDim, 6)];
  const theirGroups = someHeads.map((head) => Math.floor((head * groups) / heads));
  const cut = (tensor: HostTensor) => pickAlong(pickAlong(tensor, 2, someHeads), 3, channels);
  const projection = (tensor: HostTensor) =>
    groups === 1 ? tensor : pickAlong(tensor, 2, theirGroups);
  const part = {
    x: cut(x),
    dt: pickAlong(dt, 2, someHeads),
    aLog: pickAlong(aLog, 0, someHeads),
    b: projection(b),
    c: projection(c),
  };
  const sampled = (wanted: Precision) =>
    onReference(async (device) => (await prepare(device, wanted, part, chunk)).run());
  const { y: exact } = await sampled('f32');
  const { y: expected } = precision === 'f32' ? { y: exact } : await sampled(precision);
  const actual = floatsOf(cut(f32Tensor(y, [batch, tokens, heads, headDim])));
  const whole = async (wanted: Precision) =>
    (await onWasm(async (device) => (await prepare(device, wanted, problem.inputs, chunk)).run()))
      ?.y;
  const wholeFault = async () => {
    const exact = await whole('f32');
    const expected = precision === 'f32' ? exact : await whole(precision);
    if (exact && expected) return compare({ label: 'y', actual: y, expected, exact, slack });
    return y.every(Number.isFinite) ? undefined : 'y has NaN or infinity';
  };
  const wrong = compare({ label: 'y', actual, expected, exact, slack }) ?? (await wholeFault());
  return { wrong, error: errorMetrics(actual, exact) };
}

function scanWorkload(method: string, precision: Precision, summary: string) {
  return defineWorkload<Sizes>({
    name: `sequence/${method}`,
    summary,
    arithmetic: precision,
    ...(precision === 'i8' && { baseline: 'sequence/ssd-f32' }),
    params,
    suites: {
      quick: [],
      full: [{}, { chunk: 64 }, ...[2000, 20_000].map((tokens) => ({ tokens, heads: 8 }))],
      edge: [{ tokens: 512, heads: 8 }],
    },
    inputs,
    outputs,
    validate: (sizes) => void operandsOf({ op: 'ssd', ...sizes, precision }),
    generate,
    cost,
    prepare: (device, problem) => prepare(device, precision, problem.inputs, problem.params.chunk),
    check: ({ y }, problem, slack) => check(precision, y, problem, slack),
  });
}

export const ssdWorkloads = [
  scanWorkload('ssd-f32', 'f32', "Mamba-2's chunked state-space scan in f32"),
  scanWorkload('ssdi8', 'i8', 'SSDi8: the same with 8-bit states and static scales'),
];
