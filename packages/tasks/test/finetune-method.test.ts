import { buildModel } from '@lowbit/models';
import { Linear } from '@lowbit/nn';
import { expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import { calibrate } from '../src/finetune/calibrate.ts';
import { planOf, useMethod } from '../src/finetune/plan.ts';

const device = await testDevice();
const config = {
  model_type: 'bert',
  vocab_size: 16,
  hidden_size: 256,
  intermediate_size: 32,
  num_hidden_layers: 1,
  num_attention_heads: 2,
  max_position_embeddings: 8,
};
const batch = [0, 1].map((label) => ({ ids: Int32Array.of(2, 5 + label, 9, 1), label }));
const request = { model: '', data: '', method: 'hq-lss' };

/** The state of the first linear layer, whose input has one large channel. */
async function calibrated(set: Record<string, string>) {
  const model = buildModel(device, config).train();
  const bias = model.parameters().get('embeddings.LayerNorm.bias');
  bias?.stored.main.write(Array.from({ length: 256 }, (_, channel) => (channel === 3 ? 80 : 0)));
  const plan = planOf({ ...request, set: { f32Layers: 'classifier', ...set } }, model, '');
  useMethod(model, plan, 10);
  await calibrate(model, plan, batch);
  expect(model.training).toBe(true);
  const layers = [...model.modules().values()].filter((module) => module instanceof Linear);
  expect(layers.filter(({ quantized }) => !quantized)).toEqual([layers.at(-1)]);
  const state = layers[0].quantized?.state;
  return { block: state?.values.block, step: (await state?.tensors.xStep.read())?.[0] };
}

it("chooses hq-lss's blocks and steps before the first step", async () => {
  const { block, step } = await calibrated({});
  expect(block).toBe(64);
  // The outlier becomes 64 values of size 10, and the others are about standard normal.
  const meanSize = (64 * 10 + 192 * Math.sqrt(2 / Math.PI)) / 256;
  expect(step).toBeCloseTo((2 * meanSize) / Math.sqrt(7), 1);
  expect(await calibrated({ 'method.block': '8' })).toMatchObject({ block: 8 });
});

it('leaves newer keys out of a plan at their defaults, so that older checkpoints fit', () => {
  const model = buildModel(device, config);
  const set = { attention: 'none', embeddings: 'true', groupByLength: 'false' };
  const { settings } = planOf({ ...request, set }, model, '');
  expect(Object.keys(set).filter((key) => key in settings)).toEqual(['embeddings']);
});
