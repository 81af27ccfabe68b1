import { attention } from '@lowbit/attention';
import { linear, permute } from '@lowbit/core';
import { readSafetensors } from '@lowbit/io/tensor-file';
import { buildModel, loadModel } from '@lowbit/models';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { checkpointName, isTransposed } from '../../packages/models/src/checkpoint.ts';
import { tinyConfigs } from '../../packages/models/test/tiny-models.ts';
import {
  distance,
  hasVectors,
  valuesOf,
  vectorFolder,
} from '../../packages/models/test/vectors.ts';
import { testDevice } from '../../packages/select/test/test-device.ts';
import { floatsOf, mapValues, uploadF32 } from '../src/tensors.ts';
import { blockLayers, captureLayers, hardestLayers } from '../src/user/model-layers.ts';

const device = await testDevice();
const uploaded = ({ tensors }) => mapValues(tensors, (tensor) => uploadF32(device, tensor));
const transposed = (matrix) => permute(matrix, [1, 0]);

describe.skipIf(!hasVectors).each(['gpt2', 'llama', 'qwen2'])('the layers of %s', (name) => {
  it("give transformers' gradients, and attention's tensors give what the next layer sees", async () => {
    const model = await loadModel(device, vectorFolder(name));
    const { tensors: expected } = await readSafetensors(
      join(vectorFolder(name), 'expected.safetensors'),
    );
    const [batch, tokens] = expected.input_ids.shape;
    const ids = Int32Array.from(valuesOf(expected.input_ids));
    const sequences = Array.from({ length: batch }, (_, row) =>
      ids.subarray(row * tokens, (row + 1) * tokens),
    );
    const layers = await captureLayers(model, sequences, [...blockLayers(model).keys()]);
    for (const [index, layer] of layers.entries()) {
      const { x, dy, q, k, v, dout } = uploaded(layer);
      if (x) {
        const weight = `${layer.name}.weight`;
        const dw = linear(transposed(dy), transposed(x));
        const stored = isTransposed(model, weight) ? transposed(dw) : dw;
        const gradient = expected[`grad.${checkpointName(model, weight)}`];
        expect(distance(await stored.read(), valuesOf(gradient)), weight).toBeLessThan(1e-4);
        continue;
      }
      const next = uploaded(layers[index + 1]);
      const tokensFirst = (heads) => permute(heads, [0, 2, 1, 3]).read();
      const out = attention(q, k, v, { method: 'f32', ...layer.params });
      expect(distance(await tokensFirst(out), await next.x.read())).toBeLessThan(1e-4);
      const dx = linear(next.dy, transposed(next.w));
      expect(distance(await tokensFirst(dout), await dx.read())).toBeLessThan(1e-4);
    }
    expect(layers.filter(({ params }) => params.causal)).toHaveLength(model.blocks.length);
  });
});

const sequence = Int32Array.from({ length: 12 }, (_, index) => 7 * index);

it.each([0, 1])(
  'takes each shape once, from block %i where that has the outlier',
  async (block) => {
    const model = buildModel(device, tinyConfigs.llama);
    const gains = Float32Array.from({ length: 32 }, (_, channel) => (channel === 5 ? 100 : 1));
    model.blocks[block].post_attention_layernorm.weight.value.write(gains);
    const names = await hardestLayers(model, [sequence]);
    expect(names).toHaveLength(5);
    expect(names).toContain(`layers.${block}.mlp.gate_proj`);
  },
);

it("folds a model's own scale of the scores into q", async () => {
  const queriesOf = async (config: object) => {
    const model = buildModel(device, { ...tinyConfigs.gpt2, ...config });
    const [{ tensors }] = await captureLayers(model, [sequence], ['h.0.attn.attention']);
    return floatsOf(tensors.q);
  };
  const usual = await queriesOf({});
  expect(await queriesOf({ scale_attn_weights: false })).toEqual(usual.map((value) => 4 * value));
});
