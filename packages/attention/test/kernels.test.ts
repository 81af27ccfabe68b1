// Which kernels attention asks a backend for.
import { Device, type Driver, type KernelSpec, slice } from '@lowbit/core';
import { reference } from '@lowbit/reference';
import { portableBackends } from '@lowbit/select/backends';
import { describe, expect, onTestFinished, test } from 'vitest';
import { recordingCuda } from '../../../backends/cuda/test/recording-gpu.ts';
import { openDriver } from '../../../backends/webgpu/src/open.ts';
import { recordingGpu } from '../../../backends/webgpu/test/recording-gpu.ts';
import { attention, attentionBackward, attentionForward, KvCache, Rope } from '../src/index.ts';
import { distance, normalSample } from './support.ts';

/** A device without the ops of `lacking`, and the specs that it has prepared. */
async function watched(driver: Driver, lacking: string[] = []) {
  const prepared: KernelSpec[] = [];
  const entries = Object.entries(driver.kernels)
    .filter(([op]) => !lacking.includes(op))
    .map(([op, prepare]) => [op, (spec) => (prepared.push(spec), prepare(spec))]);
  const changed = new Proxy(driver, {
    get(target, key) {
      if (key === 'kernels') return Object.fromEntries(entries);
      return typeof target[key] === 'function' ? target[key].bind(target) : target[key];
    },
  });
  const device = await Device.open({ name: 'watched', open: async () => changed });
  onTestFinished(() => device.close());
  return { device, prepared };
}

/** Gives a function that decodes one more token after a prompt of 61. */
function decoder(device: Device, method: 'f32' | 'sage-t' | 'sage-vt') {
  const rope = new Rope(device, { dim: 6, positions: 70 });
  const cache = new KvCache(device, {
    heads: 2,
    dim: 6,
    capacity: 70,
    method,
    valueLimit: 5,
    rope,
  });
  const prompt = normalSample(device, [1, 2, 61, 6]);
  const { q, k, v } = normalSample(device, [1, 4, 1, 6], [1, 2, 1, 6]);
  cache.append(prompt.k, prompt.v);
  return () => (cache.append(k, v), cache.attend(q));
}

// `native` shares its driver and its table of kernels with `wasm`.
describe.each([
  ['reference', () => reference.open({})],
  ['wasm', () => portableBackends.wasm.open({ threads: 1 })],
  ['webgpu', () => openDriver(recordingGpu())],
  ['cuda', () => recordingCuda().driver],
])('on %s', (_, open) => {
  test.each(['f32', 'sage-t', 'sage-vt'] as const)(
    '%s decodes with no new kernel',
    async (method) => {
      const { device, prepared } = await watched(await open());
      const step = decoder(device, method);
      step();
      expect(prepared.splice(0).map(({ op }) => op)).toContain('attention-forward');
      for (let token = 0; token < 8; token++) step();
      expect(prepared).toEqual([]);
    },
  );
});

describe('a backend that has only the primitives of attention', () => {
  const fused = ['attention-forward', 'attention-backward', 'paste-at', 'rope'];
  const both = async () => [
    await watched(await reference.open({}), fused),
    await watched(await reference.open({})),
  ];

  test('decodes the same, with lengths and offsets in its specs', async () => {
    const [bare, full] = await both();
    const [actual, expected] = [bare, full].map(({ device }) => decoder(device, 'sage-t'));
    for (let token = 0; token < 5; token++) expect(await distance(actual(), expected())).toBe(0);
    expect(bare.prepared.at(-1)).toMatchObject({ op: 'attention', keys: 66, keyCapacity: 70 });
  });

  test('trains on padded batches, and refuses padding for 8 bits', async () => {
    const options = { causal: true, keyLengths: [140, 9] };
    const devices = (await both()).map(({ device }) => device);
    const samples = devices.map((device) => normalSample(device, [2, 2, 20, 4], [2, 1, 140, 4]));
    const [actual, expected] = samples.map((sample) =>
      attentionBackward(sample, options, attentionForward(sample, options), sample.q),
    );
    for (const name of ['dq', 'dk', 'dv'])
      expect(await distance(actual[name], expected[name])).toBeLessThan(1e-5);
    const { q, k, v } = samples[0];
    expect(() => attention(q, k, v, options)).toThrow('keyLengths only with the method f32');
  });
});

test('a length or an offset that is out of range never reaches a kernel', async () => {
  const { device } = await watched(await reference.open({}));
  const y = device.zeros([4]);
  const spec = { op: 'paste-at', dtype: 'f32', outer: 1, length: 2, targetLength: 4 } as const;
  for (const offset of [-1, 0.5, 3])
    expect(() => device.run(spec, { x: slice(y, 0, 0, 2), y }, { offset })).toThrow('offset');
});
