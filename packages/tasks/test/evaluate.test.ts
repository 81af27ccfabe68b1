import { loadModel, loadTokenizer, type Model } from '@lowbit/models';
import { expect, it } from 'vitest';
import {
  endId,
  scratch,
  startId,
  tinyConfigs,
  writeTinyModel,
} from '../../models/test/tiny-models.ts';
import { testDevice } from '../../select/test/test-device.ts';
import { matthews } from '../src/metrics.ts';
import { evaluate } from '../src/eval/evaluate.ts';

const [device, newFolder] = [await testDevice(), scratch()];

async function open(kind: 'llama' | 'bert') {
  const folder = await writeTinyModel(device, newFolder(), tinyConfigs[kind]);
  return [await loadModel(device, folder), await loadTokenizer(folder)] as const;
}
const [llama, bert] = [await open('llama'), await open('bert')];
const bytesOf = (text: string) => [...new TextEncoder().encode(text)];
const logitsOf = (model: Model, ids: number[]) =>
  model.predict(device.tensor(ids, [1, ids.length], 'i32')).read();

/** Of each token but the first. */
async function lossesOf(ids: number[]): Promise<number[]> {
  const all = await logitsOf(llama[0], ids);
  return ids.slice(1).map((next, at) => {
    const row = [...all.subarray(258 * at, 258 * (at + 1))];
    return Math.log(row.reduce((sum, logit) => sum + Math.exp(logit), 0)) - row[next];
  });
}
const meanOf = (values: number[]) => values.reduce((a, b) => a + b) / values.length;

it('scores whole windows of the first tokens, with no special tokens and no dropout', async () => {
  const text = 'The ferry left at dawn, and nobody spoke.';
  const losses = [
    ...(await lossesOf(bytesOf('The ferr'))),
    ...(await lossesOf(bytesOf('y left a'))),
  ];
  expect(await evaluate(...llama, text, { context: 8, limit: 23 })).toEqual({
    perplexity: expect.closeTo(Math.exp(meanOf(losses)), 1),
    loss: expect.closeTo(meanOf(losses), 4),
    tokens: 14,
    context: 8,
    notes: [],
  });
  expect(await evaluate(...llama, text)).toMatchObject({ tokens: 40, context: 41 });
});

it('scores only the answers of examples', async () => {
  const start = llama[1].encode('<s>user: Hi</s><s>assistant: ', { special: false });
  const losses = (await lossesOf([...start, ...bytesOf('Yo'), endId])).slice(-3);
  const result = await evaluate(...llama, [{ prompt: 'Hi', completion: 'Yo' }]);
  expect(result).toMatchObject({ loss: expect.closeTo(meanOf(losses), 4), tokens: 3 });
});

it('classifies padded batches as it does single texts, and cuts long ones', async () => {
  const texts = ['a', 'Zebra', '0123456789', 'hi!', '??', 'lamp', 'QQ', '~', 'x y z', '#'];
  const data = [];
  for (const [index, text] of texts.entries()) {
    const [no, yes] = await logitsOf(bert[0], [startId, ...bytesOf(text).slice(0, 6), endId]);
    const label = Number(yes > no) ^ Number(index < 2);
    data.push({ text, label: index % 2 ? label : ['NO', 'yes'][label] });
  }
  expect(await evaluate(...bert, data, { context: 8 })).toMatchObject({
    accuracy: 0.8,
    examples: 10,
  });
  expect(await evaluate(...bert, data, { limit: 10 })).toMatchObject({
    accuracy: 0,
    examples: 2,
    tokens: 10,
  });
});

it("gives Matthews' correlation", () => {
  // 3 true positives, 2 true negatives, 1 false positive and 2 false negatives.
  expect(matthews([1, 1, 1, 0, 0, 0, 1, 1], [1, 1, 1, 0, 0, 1, 0, 0])).toBeCloseTo(
    (6 - 2) / Math.sqrt(4 * 5 * 3 * 4),
  );
  expect(matthews([0, 0, 1, 1, 2, 2], [2, 2, 0, 0, 1, 1])).toBeCloseTo(-0.5);
  expect(matthews([0, 1], [1, 1])).toBe(0);
});

it.each([
  [llama, 'abc', { context: 8 }, /3 tokens do not fill one window of 8/],
  [llama, 'abc', { context: 97 }, /from 2 to 96/],
  [llama, 'a', {}, /needs 2 tokens/],
  [llama, 'abc', { window: 2 }, /no option "window"/],
  [llama, 7, {}, /language model's data must be/],
  [llama, [{ prompt: 'a' }], {}, /example 1: it needs/],
  [bert, 'abc', {}, /classifier's data must be/],
  [bert, [{ text: 'a', label: 'maybe' }], {}, /no class "maybe"; it has no, yes/],
  [[bert[1], bert[0]], 'abc', {}, /the model must be/],
])('refuses bad input %#', async (pair, data, options, message) => {
  await expect(
    evaluate(...(pair as typeof llama), data as string, options as object),
  ).rejects.toThrow(message);
});
