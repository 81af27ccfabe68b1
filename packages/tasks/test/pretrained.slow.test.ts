// Real models from the hub, against the answers that fixtures/pretrained.py got from transformers.
import { errorMetrics } from '@lowbit/core';
import { type Classifier, loadModel, loadTokenizer } from '@lowbit/models';
import { openDevice } from '@lowbit/select';
import { afterAll, expect, it, onTestFinished } from 'vitest';
import { evaluate } from '../src/eval/evaluate.ts';
import { generate } from '../src/generate/generate.ts';
import answers from './fixtures/pretrained.json';

const device = await openDevice('native').catch(() => openDevice('wasm'));
afterAll(() => device.close());
const { text, prompt, context, tokens } = answers;

it.each(Object.entries(answers.languageModels))(
  "%s gives transformers' ids, perplexity and greedy text",
  async (name, expected) => {
    const [model, tokenizer] = [await loadModel(device, name), await loadTokenizer(name)];
    onTestFinished(() => model.dispose());
    const ids = tokenizer.encode(text, { special: false });
    expect(ids.join(' ')).toBe(expected.ids);
    expect(tokenizer.decode(ids)).toBe(text);
    expect(await evaluate(model, tokenizer, text, { context })).toMatchObject({
      perplexity: expect.toSatisfy((value) => Math.abs(value / expected.perplexity - 1) < 1e-4),
      tokens: Math.floor(ids.length / context) * (context - 1),
    });
    const greedy = await generate(model, tokenizer, prompt, { tokens, temperature: 0 });
    expect(greedy.text).toBe(expected.greedy);
  },
);

it("bert-base-uncased gives transformers' ids and logits", async () => {
  const name = 'google-bert/bert-base-uncased';
  const model = (await loadModel(device, name, { labels: 8 })) as Classifier;
  const tokenizer = await loadTokenizer(name);
  expect(model.untrained).toEqual(['classifier.weight', 'classifier.bias']);
  expect(tokenizer.encode(text).join(' ')).toBe(answers.bert.ids);
  const pair = tokenizer.encodePair(answers.pair[0], answers.pair[1]);
  expect(pair).toEqual(answers.bert.pair);
  const head = Float32Array.from({ length: 8 * 768 }, (_, index) => Math.sin(index ** 2));
  model.parameters().get('classifier.weight')?.value.write(head);
  const [ids, tokenTypes] = [pair.ids, pair.types].map((row) =>
    device.tensor(row, [1, row.length], 'i32'),
  );
  const logits = await model.predict(ids, { tokenTypes }).read();
  expect(errorMetrics(logits, answers.bert.logits).relativeL1).toBeLessThan(1e-4);
});

it("splits numerals as Hugging Face's Rust tokenizers do", async () => {
  const { name, text: numerals, ids } = answers.numerals;
  expect((await loadTokenizer(name)).encode(numerals).join(' ')).toBe(ids);
});
