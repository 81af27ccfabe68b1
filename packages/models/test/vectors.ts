// The small models with transformers' answers, and the check of one of them on a device.
import { decodeValues, type Device, elementCount, type HostTensor, permute } from '@lowbit/core';
import { readSafetensors } from '@lowbit/io/tensor-file';
import { backward } from '@lowbit/nn';
import { join } from 'node:path';
import { expect } from 'vitest';
import { checkpointName, isTransposed } from '../src/checkpoint.ts';
import { Decoder } from '../src/decoder.ts';
import { type LanguageModel, loadModel } from '../src/index.ts';

export const hasVectors = process.env.LOWBIT_TEST_DATA !== undefined;
export const vectorNames = ['gpt2', 'llama', 'qwen2', 'bert', 'mamba2'];
export const vectorFolder = (name: string) =>
  join(process.env.LOWBIT_TEST_DATA ?? '', 'vectors/models', name);

export const valuesOf = ({ dtype, bytes, shape }: HostTensor) =>
  decodeValues(dtype, bytes, elementCount(shape));

/** The relative L2 distance. */
export function distance(actual: ArrayLike<number>, expected: ArrayLike<number>): number {
  expect(actual.length).toBe(expected.length);
  let [error, size] = [0, 0];
  for (let i = 0; i < expected.length; i++) {
    error += (actual[i] - expected[i]) ** 2;
    size += expected[i] ** 2;
  }
  return Math.sqrt(error / size);
}

/** The logits `[batch, tokens, vocabulary]` of `ids [batch, tokens]`, a token at a time. */
export async function decodedLogits(model: LanguageModel, ids: ArrayLike<number>, batch: number) {
  const [tokens, { vocabulary }] = [ids.length / batch, model];
  const decoder = new Decoder(model, { batch, capacity: tokens });
  const logits = new Float32Array(ids.length * vocabulary);
  for (let token = 0; token < tokens; token++) {
    const places = Array.from({ length: batch }, (_, row) => row * tokens + token);
    const next = await decoder.next(places.map((place) => ids[place])).read();
    for (const [row, place] of places.entries())
      logits.set(next.subarray(row * vocabulary, (row + 1) * vocabulary), place * vocabulary);
  }
  decoder.dispose();
  return logits;
}

export async function checkVectors(device: Device, name: string, recompute = false): Promise<void> {
  const { tensors } = await readSafetensors(join(vectorFolder(name), 'expected.safetensors'));
  const model = await loadModel(device, vectorFolder(name));
  model.recompute = recompute;
  const ids = device.upload(tensors.input_ids);
  const tokens = ids.shape[1];
  const mask = [...valuesOf(tensors.attention_mask)];
  const keyLengths = [0, 1].map(
    (row) => mask.slice(row * tokens, (row + 1) * tokens).filter(Boolean).length,
  );
  const next = valuesOf(tensors.input_ids).map((_, at, all) =>
    (at + 1) % tokens ? all[at + 1] : -1,
  );
  const logits =
    model.kind === 'classifier' ? model.predict(ids, { keyLengths }) : model.predict(ids);
  expect(logits.shape).toEqual(tensors.logits.shape);
  expect(distance(await logits.read(), valuesOf(tensors.logits))).toBeLessThan(1e-4);

  const { loss, gradients } = backward(device, () =>
    model.kind === 'classifier'
      ? model.loss(ids, device.upload(tensors.labels), { keyLengths })
      : model.loss(ids, device.tensor(next, ids.shape, 'i32')),
  );
  expect(distance(await loss.read(), valuesOf(tensors.loss))).toBeLessThan(1e-5);
  // Its vectors have no gradients. Those of its block are held to PyTorch's in nn's tests.
  if (name === 'mamba2') {
    expect(gradients.size).toBe(model.parameters().size);
    const decoded = await decodedLogits(model as LanguageModel, valuesOf(tensors.input_ids), 2);
    expect(distance(decoded, valuesOf(tensors.logits))).toBeLessThan(1e-4);
    return model.dispose();
  }
  expect(gradients.size).toBe(Object.keys(tensors).filter((key) => key.startsWith('grad.')).length);
  for (const [own, parameter] of model.parameters()) {
    const gradient = gradients.get(parameter) ?? expect.unreachable(own);
    const actual = await (isTransposed(model, own) ? permute(gradient, [1, 0]) : gradient).read();
    const expected = valuesOf(tensors[`grad.${checkpointName(model, own)}`]);
    // The true gradient of BERT's key biases is 0, so both sides hold only rounding.
    if (own.endsWith('self.key.bias')) expect(Math.hypot(...actual)).toBeLessThan(1e-5);
    else expect(distance(actual, expected), own).toBeLessThan(1e-4);
  }
  model.dispose();
}
