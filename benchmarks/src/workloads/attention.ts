import { attention, type AttentionMethod } from '@lowbit/attention';
import { type AttentionSpec, badInput, checkInteger, type Device, maxHeadSize } from '@lowbit/core';
import { checkAttention, fixRowSums } from '../checks/attention.ts';
import { onReference } from '../checks/on-reference.ts';
import { areLarge, type Launch, launchesOf } from '../checks/oracle.ts';
import { param } from '../params.ts';
import { f32Bytes, floatsOf, mapValues, normalInputs, sum, uploadF32 } from '../tensors.ts';
import {
  defineWorkload,
  type Inputs,
  type Problem,
  type Realistic,
  type TensorAxes,
} from '../workload.ts';
import { realisticHeads } from './realistic.ts';

type Sizes = Record<'batch' | 'heads' | 'seq' | 'dim' | 'kvHeads' | 'keys' | 'valueDim', number>;
export type Settings = Sizes & { causal: boolean };

export const params = {
  batch: param.size(1),
  heads: param.size(8),
  seq: param.size(2048),
  dim: param.size(64),
  kvHeads: param.size(8, 'heads'),
  keys: param.size(2048, 'seq'),
  valueDim: param.size(64, 'dim'),
  causal: param.flag(false),
};

export const inputs = {
  q: ['batch', 'heads', 'seq', 'dim'],
  k: ['batch', 'kvHeads', 'keys', 'dim'],
  v: ['batch', 'kvHeads', 'keys', 'valueDim'],
};
export const outputs = { out: ['batch', 'heads', 'seq', 'valueDim'] };

const suites = {
  full: [
    ...[128, 512, 4096].map((seq) => ({ seq })),
    { heads: 1, seq: 16_384 },
    { causal: true },
    { seq: 1024, dim: 128, kvHeads: 2, causal: true },
    { heads: 3, seq: 1001, dim: 80 },
    { heads: 32, kvHeads: 8, seq: 1, keys: 4096, dim: 128 },
  ],
  edge: [
    { heads: 4, seq: 512 },
    { heads: 4, seq: 1024, causal: true },
  ],
  gpu: [
    { batch: 4, heads: 32, seq: 4096, dim: 128 },
    { batch: 4, heads: 32, kvHeads: 8, seq: 4096, dim: 128, causal: true },
  ],
};

export function validate({ heads, kvHeads, dim, valueDim }: Settings): void {
  checkInteger('dim', dim, 1, maxHeadSize);
  checkInteger('valueDim', valueDim, 1, maxHeadSize);
  if (heads % kvHeads !== 0)
    throw badInput(`${heads} query heads cannot share ${kvHeads} key and value heads evenly`);
}

export function generate(settings: Settings, axes: TensorAxes = inputs): Inputs {
  const tensors = normalInputs(axes, settings);
  fixRowSums(floatsOf(tensors.v), settings.valueDim);
  return tensors;
}

/** Only the pairs of a query and a key that the mask lets through count as work. */
export function cost(settings: Settings) {
  const { batch, heads, seq, keys, dim, valueDim, causal } = settings;
  const seeing = Math.min(seq, keys);
  const pairs = causal ? seeing * keys - (seeing * (seeing - 1)) / 2 : seq * keys;
  return {
    ops: 2 * batch * heads * pairs * (dim + valueDim),
    bytesMoved: sum(f32Bytes(settings, inputs, outputs)),
  };
}

function runner(device: Device, method: AttentionMethod, problem: Problem<Settings>) {
  const { q, k, v } = mapValues(problem.inputs, (tensor) => uploadF32(device, tensor));
  return () => ({ out: attention(q, k, v, { method, causal: problem.params.causal }) });
}

/** A head's size and the mask choose the kernel, so they stay the row's. */
export const realistic: Realistic<Settings> = {
  params: (timed) => ({ ...timed, batch: 1, heads: 2, kvHeads: 2, seq: 256, keys: 256 }),
  generate: realisticHeads,
  exact: (problem) => onReference((device) => runner(device, 'f32', problem)()),
};

/** Float attention takes the inputs as they are. */
export function exactLaunch({ params, inputs }: Problem<Settings>): Launch<AttentionSpec> {
  const { seq: queries, ...sizes } = params;
  return {
    spec: { op: 'attention', ...sizes, queries, precision: 'f32', queryGroup: 1, keyGroup: 1 },
    operands: mapValues(inputs, floatsOf),
    scalars: { scale: params.dim ** -0.5 },
  };
}

/** `valueBytes` is the width of V; Q and K are i8 unless that is 4. */
function attentionWorkload(method: AttentionMethod, valueBytes: number, summary: string) {
  return defineWorkload<Settings>({
    name: `attention/${method}`,
    summary,
    ...(method === 'f32' ? { arithmetic: 'f32' } : { arithmetic: 'i8', baseline: 'attention/f32' }),
    params,
    suites,
    inputs,
    outputs,
    validate,
    generate,
    realistic,
    cost,
    prepare(device, problem) {
      const [q, k, v] = f32Bytes(problem.params, inputs).map((bytes) => bytes / 4);
      return {
        run: runner(device, method, problem),
        stateBytes: () => (q + k) * (valueBytes === 4 ? 4 : 1) + v * valueBytes,
      };
    },
    async check({ out }, problem, slack) {
      const exact = exactLaunch(problem);
      const [expected] =
        method === 'f32'
          ? [exact]
          : await launchesOf('attention', areLarge(problem.inputs), (device) =>
              runner(device, method, problem)(),
            );
      return checkAttention({ out, expected, exact, fixedRowSums: problem.generated }, slack);
    },
  });
}

export const attentionWorkloads = [
  attentionWorkload('f32', 4, 'tiled softmax attention in f32'),
  attentionWorkload('sage-t', 2, 'SageAttention: i8 Q and K scaled by token, f16 V'),
  attentionWorkload('sage-b', 2, 'SageAttention: i8 Q and K scaled by block, f16 V'),
  attentionWorkload('sage-vt', 1, 'SageAttention: i8 Q and K scaled by token, i8 V'),
  attentionWorkload('sage-vb', 1, 'SageAttention: i8 Q and K scaled by block, i8 V'),
];
