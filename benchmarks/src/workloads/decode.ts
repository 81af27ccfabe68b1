import { KvCache, type KvCacheOptions } from '@lowbit/attention';
import { type Device, dispose, errorMetrics, slice } from '@lowbit/core';
import { compareWhole } from '../checks/blocks.ts';
import { areLarge, onOracle } from '../checks/oracle.ts';
import { param } from '../params.ts';
import { f32Bytes, floatsOf, mapValues, sum, uploadF32 } from '../tensors.ts';
import { defineWorkload, type Problem } from '../workload.ts';

type Method = Required<KvCacheOptions>['method'];

const params = {
  batch: param.size(1),
  heads: param.size(32),
  kvHeads: param.size(8),
  keys: param.size(4096),
  dim: param.size(128),
};

type Sizes = Record<keyof typeof params, number>;

/** The last key and value are those of the new token. */
const inputs = {
  q: ['batch', 'heads', 'dim'],
  k: ['batch', 'kvHeads', 'keys', 'dim'],
  v: ['batch', 'kvHeads', 'keys', 'dim'],
};
const outputs = { out: inputs.q };

function largestMagnitude(values: Float32Array): number {
  let largest = 0;
  for (let i = 0; i < values.length; i++) largest = Math.max(largest, Math.abs(values[i]));
  return largest;
}

/** A run quantizes and appends one token, and attends to the whole cache. */
function prepare(device: Device, method: Method, problem: Problem<Sizes>) {
  const { batch, heads, kvHeads, keys, dim } = problem.params;
  const { q, k, v } = mapValues(problem.inputs, (tensor) => uploadF32(device, tensor));
  const valueLimit = (method === 'sage-vt' && largestMagnitude(floatsOf(problem.inputs.v))) || 1;
  const cache = new KvCache(device, {
    batch,
    heads: kvHeads,
    dim,
    capacity: keys,
    method,
    valueLimit,
  });
  const tokens = (start: number, end: number) =>
    [slice(k, 2, start, end), slice(v, 2, start, end)] as const;
  if (keys > 1) device.scope(() => cache.append(...tokens(0, keys - 1)));
  const newest = tokens(keys - 1, keys);
  dispose(k, v);
  return {
    run() {
      cache.truncate(keys - 1);
      cache.append(...newest);
      return { out: cache.attend(q.reshape([batch, heads, 1, dim])) };
    },
    stateBytes: () => cache.bytes,
  };
}

/** `cacheShare` is the size of the cache, as a share of that in f32. */
function decodeWorkload(method: Method, cacheShare: number, summary: string) {
  return defineWorkload<Sizes>({
    name: `decode/${method}`,
    summary,
    ...(method === 'f32' ? { arithmetic: 'f32' } : { arithmetic: 'i8', baseline: 'decode/f32' }),
    params,
    suites: {
      quick: [],
      full: [{}],
      edge: [{ keys: 1024 }],
      gpu: [{ keys: 32_768 }, { batch: 16 }],
    },
    inputs,
    outputs,
    cost(sizes) {
      const [q, k, v, out] = f32Bytes(sizes, inputs, outputs);
      return { ops: q * sizes.keys, bytesMoved: sum([q, out, (k + v) * cacheShare]) };
    },
    prepare: (device, problem) => prepare(device, method, problem),
    async check({ out }, problem, slack) {
      const resultOf = (wanted: Method) =>
        onOracle(areLarge(problem.inputs), (device) => prepare(device, wanted, problem).run());
      const { out: exact } = await resultOf('f32');
      const expected = method === 'f32' ? exact : (await resultOf(method)).out;
      const width = problem.params.dim;
      const where = (head: number) => `head ${head}`;
      return {
        wrong: compareWhole({ label: 'out', actual: out, expected, exact, width, where, slack }),
        error: errorMetrics(out, exact),
      };
    },
  });
}

export const decodeWorkloads = [
  decodeWorkload('f32', 1, 'one step of decoding with an f32 cache'),
  decodeWorkload('sage-t', 3 / 8, 'the same with i8 keys and f16 values'),
  decodeWorkload('sage-vt', 1 / 4, 'the same with i8 keys and values'),
];
