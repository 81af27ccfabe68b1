import { KvCache, type KvCacheOptions } from '@lowbit/attention';
import { type Device, dispose, slice } from '@lowbit/core';
import { checkAttention } from '../checks/attention.ts';
import { launchesOf } from '../checks/on-reference.ts';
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

/** A run quantizes and appends one token, and attends to the whole cache. */
function prepare(device: Device, method: Method, problem: Problem<Sizes>) {
  const { batch, heads, kvHeads, keys, dim } = problem.params;
  const { q, k, v } = mapValues(problem.inputs, (tensor) => uploadF32(device, tensor));
  const valueLimit =
    floatsOf(problem.inputs.v).reduce((most, x) => Math.max(most, Math.abs(x)), 0) || 1;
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
      const launchOf = async (wanted: Method) =>
        (await launchesOf('attention', (device) => prepare(device, wanted, problem).run()))[0];
      const exact = await launchOf('f32');
      const expected = method === 'f32' ? exact : await launchOf(method);
      return checkAttention({ out, expected, exact, fixedRowSums: false }, slack);
    },
  });
}

export const decodeWorkloads = [
  decodeWorkload('f32', 1, 'one step of decoding with an f32 cache'),
  decodeWorkload('sage-t', 3 / 8, 'the same with i8 keys and f16 values'),
  decodeWorkload('sage-vt', 1 / 4, 'the same with i8 keys and values'),
];
