import { bytesOf, type Device } from '@lowbit/core';
import { attachKvCache } from '@lowbit/nn';
import { openDevice } from '@lowbit/select';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import { Decoder } from '../src/decoder.ts';
import { buildModel, type LanguageModel } from '../src/index.ts';
import { tinyConfigs } from './tiny-models.ts';

const tokens = [5, 99, 3, 200, 7, 41, 18, 250].map((id) => [id, 255 - id]);
const sizes = { batch: 2, capacity: tokens.length };

async function plainLogits(model: LanguageModel) {
  const cache = attachKvCache(model, sizes);
  const logits = [];
  for (const ids of tokens)
    logits.push(bytesOf(await model.predictNext(model.device.tensor(ids, [2, 1], 'i32')).read()));
  cache.dispose();
  return logits;
}

const devices: Record<string, Device> = {
  'fused kernels': await testDevice(),
  decompositions: await openDevice('reference'),
};

describe.each(Object.entries(devices))('with %s', (_, device) => {
  it.each(['llama', 'gpt2'] as const)('%s is replayed, to the bits of plain runs', async (kind) => {
    const model = buildModel(device, tinyConfigs[kind]) as LanguageModel;
    onTestFinished(() => model.dispose());
    const expected = await plainLogits(model);
    const { liveBytes } = device.memory();
    const predictNext = vi.spyOn(model, 'predictNext');
    const decoder = new Decoder(model, sizes);
    for (const [index, ids] of tokens.entries())
      expect(bytesOf(await decoder.next(ids).read())).toEqual(expected[index]);
    expect(predictNext.mock.calls.length).toBeLessThanOrEqual(4);
    expect(() => decoder.next(tokens[0])).toThrow('no room');
    decoder.cache.truncate(5);
    expect(bytesOf(await decoder.next(tokens[5]).read())).toEqual(expected[5]);
    decoder.dispose();
    expect(device.memory().liveBytes).toBe(liveBytes);
  });
});
