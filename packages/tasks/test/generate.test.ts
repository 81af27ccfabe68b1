import { uniformValues } from '@lowbit/core';
import { type LanguageModel, loadModel, loadTokenizer } from '@lowbit/models';
import { expect, it } from 'vitest';
import { scratch, startId, tinyConfigs, writeTinyModel } from '../../models/test/tiny-models.ts';
import { testDevice } from '../../select/test/test-device.ts';
import { generate } from '../src/generate/generate.ts';
import { sample } from '../src/generate/sampling.ts';
import { TextStream } from '../src/generate/text-stream.ts';

const [device, newFolder] = [await testDevice(), scratch()];

async function open(kind: 'gpt2' | 'llama') {
  const folder = await writeTinyModel(device, newFolder(), tinyConfigs[kind]);
  return [(await loadModel(device, folder)) as LanguageModel, await loadTokenizer(folder)] as const;
}
const [gpt2, llama] = [await open('gpt2'), await open('llama')];
const bytesOf = (text: string) => [...new TextEncoder().encode(text)];

/** Without a cache. */
async function greedy(model: LanguageModel, start: number[], count: number): Promise<number[]> {
  const ids = [...start];
  while (ids.length < start.length + count) {
    const all = await model.predict(device.tensor(ids, [1, ids.length], 'i32')).read();
    const last = [...all.subarray(-model.vocabulary)];
    ids.push(last.indexOf(Math.max(...last)));
  }
  return ids.slice(start.length);
}

it.each([
  ['continues a text after its special tokens', gpt2, false, [startId, 72, 105]],
  [
    'applies a chat template',
    llama,
    false,
    llama[1].encode('<s>user: Hi</s><s>assistant: ', { special: false }),
  ],
  ['does neither if raw', llama, true, [72, 105]],
] as const)('%s', async (_, [model, tokenizer], raw, start) => {
  const pieces: string[] = [];
  const options = { tokens: 6, temperature: 0, raw, onText: (piece: string) => pieces.push(piece) };
  const { liveBytes } = device.memory();
  const result = await generate(model, tokenizer, 'Hi', options);
  expect(device.memory().liveBytes).toBe(liveBytes);
  const ids = await greedy(model, [...start], 6);
  expect(result).toMatchObject({ ids, endedBy: 'tokens', promptTokens: start.length });
  expect([result.text, pieces.join('')]).toEqual(
    Array(2).fill(tokenizer.decode(ids, { special: false })),
  );
});

it('ends at a stop token, a full context, or a signal', async () => {
  const [model, tokenizer] = await open('gpt2');
  const options = { tokens: 8, temperature: 5 };
  const { ids } = await generate(model, tokenizer, 'Hi', options);
  expect((await generate(model, tokenizer, 'Hi', { ...options, seed: 1 })).ids).not.toEqual(ids);
  const full = await generate(model, tokenizer, 'a'.repeat(93), options);
  expect([full.ids.length, full.endedBy]).toEqual([2, 'context']);
  const stopper = new AbortController();
  const stopped = { ...options, signal: stopper.signal, onText: () => stopper.abort() };
  expect((await generate(model, tokenizer, 'Hi', stopped)).endedBy).toBe('signal');
  model.stopIds = [ids[3]];
  expect(await generate(model, tokenizer, 'Hi', options)).toMatchObject({
    ids: ids.slice(0, 3),
    endedBy: 'stop',
  });
});

it('holds a character back until its last byte', () => {
  const stream = new TextStream(gpt2[1], bytesOf('🚢é'));
  expect(bytesOf('a東b').map((id) => stream.push(id))).toEqual(['a', '', '', '東', 'b']);
  expect([stream.push(0xe6), stream.rest]).toEqual(['', '\ufffd']);
});

it.each([
  [{ temperature: 1 }, [0.1, 0.4, 0.2, 0.3]],
  [{ temperature: 0.5 }, [1, 16, 4, 9].map((weight) => weight / 30)],
  [{ temperature: 1, topK: 2 }, [0, 4 / 7, 0, 3 / 7]],
  [{ temperature: 1, topP: 0.75 }, [0, 4 / 9, 2 / 9, 3 / 9]],
  [{ temperature: 1, topK: 3, topP: 0.75 }, [0, 4 / 7, 0, 3 / 7]],
  [{ temperature: 1e-30 }, [0, 1, 0, 0]],
])('samples with %j', (options, shares) => {
  const logits = [1, 4, 2, 3].map((weight) => 500 + Math.log(weight));
  const picks = [...uniformValues(10_000, { seed: 1 })].map((draw) =>
    sample(logits, options, draw),
  );
  const found = shares.map((_, id) => picks.filter((pick) => pick === id).length / picks.length);
  shares.forEach((share, id) =>
    expect(Math.abs(found[id] - share)).toBeLessThanOrEqual(share && 0.02),
  );
});

it('refuses logits that are not finite', () => {
  expect(() => sample([1, NaN], {}, 0)).toThrow(/not finite/);
});

it.each([
  ['', { raw: true }, /prompt is empty/],
  ['a'.repeat(95), {}, /96 tokens leave no room/],
  [[{ role: 'user', content: 'Hi' }], {}, /no chat template/],
  [7, {}, /messages must be/],
  ['a', { maxTokens: 1 }, /the nearest is tokens/],
  ['a', { tokens: 0 }, /tokens must be/],
  ['a', { temperature: -1 }, /temperature must be/],
  ['a', { topP: 2 }, /topP must be/],
  ['a', { signal: true }, /signal must be/],
])('refuses the prompt %j with %j', async (prompt, options, message) => {
  await expect(generate(...gpt2, prompt as string, options as object)).rejects.toThrow(message);
});
