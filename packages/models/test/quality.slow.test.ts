// Low-bit arithmetic and weights must keep a pretrained model's quality. It downloads two models.
import { type Device, dispose, lazy, reduceAll, type Tensor } from '@lowbit/core';
import { backward, quantizeLayers } from '@lowbit/nn';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished } from 'vitest';
import { openDevice } from '../../select/src/index.ts';
import { type LanguageModel, loadModel, loadTokenizer } from '../src/index.ts';

const data = process.env.LOWBIT_TEST_DATA;
const [smol, gpt2] = ['HuggingFaceTB/SmolLM2-135M', 'openai-community/gpt2'];
const shape = [4, 256];

async function open(name: string, options?: Parameters<typeof loadModel>[2]) {
  const device = await openDevice('native').catch(() => openDevice('wasm'));
  onTestFinished(() => device.close());
  const text = readFileSync(join(data ?? '', 'data/text/tinyshakespeare.txt'), 'utf8');
  const tokens = (await loadTokenizer(name)).encode(text.slice(0, 8000), { special: false });
  const [ids, labels] = [0, 1].map((start) =>
    device.tensor(tokens.slice(start, start + shape[0] * shape[1]), shape, 'i32'),
  );
  const model = (await loadModel(device, name, options)) as LanguageModel;
  return { device, model, loss: () => model.loss(ids, labels) };
}

const perplexityOf = async (loss: Tensor) => Math.exp((await loss.read())[0]);

async function cosineOf(device: Device, pairs: readonly Tensor[][]): Promise<number> {
  const totals = [0, 0, 0];
  for (const [a, b] of pairs) {
    const products = [lazy(a).mul(b), lazy(a).square(), lazy(b).square()];
    const sums = device.scope(() => reduceAll(products.map((each) => ['sum', each])));
    for (const [index, sum] of sums.entries()) totals[index] += (await sum.read())[0];
    dispose(sums);
  }
  return totals[0] / Math.sqrt(totals[1] * totals[2]);
}

describe.skipIf(!data)('on Tiny Shakespeare', () => {
  it.each([smol, gpt2])('int8 keeps the perplexity and the gradient of %s', async (name) => {
    const { device, model, loss } = await open(name);
    const exact = backward(device, loss);
    quantizeLayers(model, 'int8');
    const rounded = backward(device, loss, { activationDtype: 'bf16' });
    const ratio = (await perplexityOf(rounded.loss)) / (await perplexityOf(exact.loss));
    const pairs = [...exact.gradients].map(([parameter, gradient]) => [
      gradient,
      rounded.gradients.get(parameter) as Tensor,
    ]);
    const cosine = await cosineOf(device, pairs);
    expect(model.lm_head.chunked.quantized?.step).toBe(1);
    expect(Math.abs(ratio - 1)).toBeLessThan(0.015);
    expect(cosine).toBeGreaterThanOrEqual(0.99);
  });

  it('int4 weights cost SmolLM2 under 15% of perplexity', async () => {
    const perplexities: number[] = [];
    for (const weights of ['bf16', 'int4'] as const) {
      const { device, loss } = await open(smol, { weights });
      perplexities.push(await perplexityOf(device.scope(() => loss().value)));
    }
    expect(perplexities[1] / perplexities[0]).toBeLessThan(1.15);
  });
});
