// Models whose weights are bf16, int8 or int4.
import {
  cast,
  compute,
  errorMetrics,
  lazy,
  normalValues,
  quantize,
  storedBytes,
  type Tensor,
} from '@lowbit/core';
import { blockInt8 } from '@lowbit/fqt';
import { openSafetensors, readSafetensors, writeSafetensors } from '@lowbit/io/tensor-file';
import { createOptimizer } from '@lowbit/optim';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, describe, expect, it, vi } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import { loadCheckpoint, saveCheckpoint } from '../src/checkpoint-file.ts';
import * as nn from '../src/index.ts';
import { comparable } from './small-run.ts';

const device = await testDevice();
const folder = await mkdtemp(join(tmpdir(), 'lowbit-'));
afterAll(() => rm(folder, { recursive: true }));

const [vocabulary, width] = [50, 64];
const ids = device.tensor([3, 49, 0, 3, 17, 8], [2, 3], 'i32');
const empty = () => new nn.Initializer(device, { seed: 1, empty: true });
const errorOf = async (actual?: Tensor, expected?: Tensor) =>
  errorMetrics(await (actual as Tensor).read(), await (expected as Tensor).read()).relativeL1;

/** An embedding, two linear layers and a tied head. */
class Tied extends nn.Module {
  readonly table: nn.Embedding;
  readonly body: nn.Sequential;

  constructor(init = new nn.Initializer(device, { seed: 1 })) {
    super();
    this.table = new nn.Embedding(init, vocabulary, width, { deviation: 0.2 });
    this.body = new nn.Sequential(
      new nn.Linear(init, width, 96),
      nn.gelu,
      new nn.Dropout(init, 0.1),
      new nn.Linear(init, 96, width),
    );
  }

  forward(input: nn.Input): nn.Variable {
    const hidden = this.body.forward(this.table.forward(input));
    return nn.matmul(nn.reshape(hidden, [6, width]), this.table.weight);
  }

  loss(): nn.Variable {
    const hidden = this.body.forward(this.table.forward(ids));
    return nn.linearCrossEntropy(hidden, this.table.weight, ids, { chunkRows: 4 });
  }
}

function adapted(model: Tied): Tied {
  nn.addLora(new nn.Initializer(device), model, { rank: 2 });
  for (const [name, { value }] of [...model.parameters()].filter(([name]) => name.endsWith('.up')))
    value.write(normalValues(value.length, { seed: name.length }, 0.1));
  return model;
}

/** The kernels that `work` runs. */
function specsOf(work: () => unknown) {
  const run = vi.spyOn(device, 'run');
  device.scope(() => void work());
  const specs = run.mock.calls.map(([spec]) => spec);
  run.mockRestore();
  return specs;
}

const weightCount = (vocabulary + 2 * 96) * width;
const biasBytes = 4 * (96 + width);

describe.each([
  ['bf16', 2 * weightCount, 0.005],
  ['int8', weightCount + 4 * (vocabulary + 96 + width), 0.02],
  ['int4', 0.75 * weightCount, 0.2],
] as const)('%s', (type, bytes, tolerance) => {
  const stored = () => nn.quantizeWeights(new Tied(), type);

  it('takes its bytes, frees the f32 weights, and stays near them', async () => {
    const live = device.memory().liveBytes;
    const model = stored();
    expect(device.memory().liveBytes - live).toBe(bytes + biasBytes);
    expect(storedBytes(model)).toBe(bytes + biasBytes);
    expect(await errorOf(model.predict(ids), new Tied().predict(ids))).toBeLessThan(tolerance);
  });

  it('with LoRA on top, gives the loss and gradients of the same values in f32', async () => {
    const models = [adapted(stored()), adapted(nn.quantizeWeights(stored(), 'f32'))];
    const [ours, theirs] = models.map((model) => nn.backward(device, () => model.loss()));
    expect(await errorOf(ours.loss, theirs.loss)).toBeLessThan(1e-5);
    expect(ours.gradients.size).toBe(4);
    const expected = [...theirs.gradients.values()];
    for (const [at, gradient] of [...ours.gradients.values()].entries())
      expect(await errorOf(gradient, expected[at])).toBeLessThan(1e-5);
    expect(await errorOf(models[0].predict(ids), models[1].predict(ids))).toBeLessThan(1e-5);
  });

  it('decodes nothing but the rows that it looks up', () => {
    const model = adapted(stored());
    const specs = specsOf(() => [nn.backward(device, () => model.loss()), model.predict(ids)]);
    const decoded = specs.flatMap((spec) => {
      if (spec.op === 'dequantize') return spec.rows * spec.cols;
      return spec.op === 'convert' ? spec.length : [];
    });
    expect(decoded).toEqual([ids.length * width, ids.length * width]);
    expect(specs.map(({ op }) => op)).toContain('widening-gemm');
  });

  it('trains adapters, and resumes from a checkpoint bit for bit', async () => {
    const [first, second] = [0, 1].map(
      () => new nn.Trainer(adapted(stored()), 'flash-adamw', { lr: 0.01 }),
    );
    const step = (trainer: nn.Trainer) => trainer.step(() => (trainer.model as Tied).loss());
    await step(first);
    const before = await first.takeLoss();
    for (let count = 0; count < 5; count++) await step(first);
    await saveCheckpoint(join(folder, 'run'), first);
    await loadCheckpoint(join(folder, 'run'), second);
    for (const trainer of [first, second]) await step(trainer);
    expect(await comparable(nn.takeCheckpoint(second))).toEqual(
      await comparable(nn.takeCheckpoint(first)),
    );
    expect(await first.takeLoss()).toBeLessThan(before);
  });

  it('is refused by name as something to train', () => {
    const model = stored();
    model.table.weight.needsGradient = true;
    expect(() => new nn.Trainer(model, 'adamw-f32')).toThrow(
      /table.weight is \w+, which cannot be trained/,
    );
    expect(() =>
      createOptimizer('lpmm-adamw', { table: model.table.weight.weights as Tensor }),
    ).toThrow(/parameter table must be .*, not a (bf16|quantized) tensor/);
  });

  it('goes through a safetensors file as it is stored', async () => {
    const [model, path] = [stored(), join(folder, `${type}.safetensors`)];
    const saved = await model.stateDict();
    await writeSafetensors(path, saved.tensors, saved.metadata);
    const [assigned, prepared, widened] = [
      new Tied(empty()),
      nn.quantizeWeights(new Tied(empty()), type),
      new Tied(),
    ];
    await assigned.loadFrom(await openSafetensors(path), { assign: true });
    prepared.loadStateDict(await readSafetensors(path));
    widened.loadStateDict(saved);
    for (const copy of [assigned, prepared]) {
      expect(await comparable(copy.stateDict())).toEqual(await comparable(saved));
      expect(copy.table.weight.needsGradient).toBe(false);
    }
    expect(await comparable(widened.stateDict())).toEqual(
      await comparable(model.stateDict({ dtype: 'f32' })),
    );
  });

  it('is made from a bf16 file as each tensor arrives', async () => {
    const path = join(folder, 'source.safetensors');
    const { tensors } = await new Tied().stateDict({ dtype: 'bf16' });
    await writeSafetensors(path, tensors);
    const [file, live] = [await openSafetensors(path), device.memory().liveBytes];
    const model = nn.quantizeWeights(new Tied(empty()), type);
    const held: number[] = [];
    const read = (name: string) => (held.push(device.memory().liveBytes - live), file.read(name));
    expect(await model.loadFrom({ ...file, read })).toEqual({ missing: [], unknown: [] });
    expect([held[0], held[4]]).toEqual([0, bytes + biasBytes - 4 * width]);
    const whole = new Tied();
    whole.loadStateDict({ tensors });
    expect(await comparable(model.stateDict())).toEqual(
      await comparable(nn.quantizeWeights(whole, type).stateDict()),
    );
  });
});

it.each([
  { kind: 'affine', bits: 4, per: { block: 5 } },
  { kind: 'affine', bits: 4, per: { block: 4 } },
  { kind: 'symmetric', bits: 2, per: 'tensor' },
  { kind: 'symmetric', bits: 8, per: 'column' },
  { kind: 'symmetric', bits: 8, per: { rows: 2 } },
  { kind: 'table', bits: 4, per: 'row', table: 'dynamic-signed' },
] as const)('any quantized tensor is a parameter: %j', async (scheme) => {
  const init = new nn.Initializer(device);
  const weight = new nn.Parameter(quantize(init.normal([7, 15], 1).value, scheme));
  const [x, rows] = [init.normal([3, 15], 1), device.tensor([6, -1, 7, 1], [4], 'i32')];
  const results = [weight, new nn.Parameter(weight.value)].map((each) => {
    const layer = Object.assign(new nn.Linear(init, 15, 7), { weight: each });
    const table = Object.assign(new nn.Embedding(init, 7, 15), { weight: each });
    const { loss, gradients } = nn.backward(device, () => nn.mean(nn.gelu(layer.forward(x))));
    return [loss, gradients.get(x), table.predict(rows)];
  });
  expect(weight.needsGradient).toBe(false);
  for (const at of [0, 1, 2])
    expect(await errorOf(results[0][at], results[1][at])).toBeLessThan(1e-5);
});

it('a convolution takes bf16 weights, and a linear layer f16', async () => {
  const init = new nn.Initializer(device);
  const x = init.normal([1, 4, 4, 2], 1).value;
  for (const [layer, type] of [
    [new nn.Conv2d(init, 2, 3), 'bf16'],
    [new nn.Linear(init, 2, 3), 'f16'],
  ] as const) {
    const expected = layer.predict(x);
    Object.assign(layer, { weight: new nn.Parameter(cast(layer.weight.value, type)) });
    expect(await errorOf(layer.predict(x), expected)).toBeLessThan(0.005);
  }
});

describe('blockInt8', () => {
  it.each([
    ['int4', 64, 'block-gemm', 1],
    ['int8', 64, 'block-gemm', 1],
    ['int8', 40, 'gemm', 1],
    ['int4', 40, 'gemm', 2],
    ['f32', 64, 'block-gemm', 2],
  ] as const)('multiplies %s weights of width %i with %s', async (type, inputs, op, quantizers) => {
    const init = new nn.Initializer(device);
    const [layer, x] = [
      nn.quantizeWeights(new nn.Linear(init, inputs, 9), type),
      init.normal([5, inputs], 1),
    ];
    layer.weight.needsGradient = true;
    const results = () => {
      const { gradients } = nn.backward(device, () => nn.mean(nn.gelu(layer.forward(x))));
      return [layer.predict(x), gradients.get(x), gradients.get(layer.weight)];
    };
    const expected = results();
    nn.quantizeLayers(layer, blockInt8(), { ends: true });
    for (const [at, actual] of results().entries())
      expect(await errorOf(actual, expected[at])).toBeLessThan(0.02);
    const ops = specsOf(() => layer.predict(x)).map((spec) => spec.op);
    expect(ops).toContain(op);
    expect(ops.filter((each) => each === 'quantize')).toHaveLength(quantizers);
  });

  it('refuses a convolution', () => {
    const layer = nn.quantizeLayers(new nn.Conv2d(new nn.Initializer(device), 1, 1), blockInt8(), {
      ends: true,
    });
    expect(() => layer.predict(device.zeros([1, 3, 3, 1]))).toThrow('is for linear layers');
  });
});

describe('an empty initializer', () => {
  it('allocates nothing, and its model cannot be used', async () => {
    const live = device.memory().liveBytes;
    const model = nn.addLora(empty(), nn.quantizeWeights(new Tied(empty()), 'int4'));
    expect([device.memory().liveBytes, model.parameterCount]).toEqual([
      live,
      nn.addLora(empty(), new Tied()).parameterCount,
    ]);
    expect(() => model.predict(ids)).toThrow('a parameter [50, 64] has no weights yet');
    expect(() => new nn.Trainer(model, 'adamw-f32')).toThrow(
      'parameter table.weight has no weights',
    );
    await expect(model.stateDict()).rejects.toThrow('parameter table.weight has no weights');
    model.dispose();
  });

  it('once loaded, trains as the drawn model does, under a recipe with state', async () => {
    const models = [new Tied(), new Tied(empty())];
    const { tensors } = await models[0].stateDict();
    for (const model of models) nn.quantizeLayers(model, 'lbt', { ends: true });
    models[1].loadStateDict({ tensors }, { strict: false });
    for (const model of models) await new nn.Trainer(model, 'flash-adamw').step(() => model.loss());
    expect(await comparable(models[1].stateDict())).toEqual(
      await comparable(models[0].stateDict()),
    );
  });
});

it('a stored form that does not fit is refused, and nothing changes', async () => {
  const { tensors, metadata } = await nn.quantizeWeights(new Tied(), 'int4').stateDict();
  const model = new Tied(empty());
  const edited = (from: string, to: string) => ({
    tensors,
    metadata: { 'lowbit.weights': metadata['lowbit.weights'].replace(from, to) },
  });
  const { 'table.weight/offsets': offsets, ...others } = tensors;
  for (const [saved, message] of [
    [{ tensors }, 'parts of table.weight, but not the metadata'],
    [{ tensors: others, metadata }, 'it lacks table.weight/offsets'],
    [{ tensors: { ...tensors, 'table.weight/codes': offsets }, metadata }, 'not u8 [1600]'],
    [edited('"block":32', '"block":16'), 'with f32 [200] scales and offsets'],
    [edited('[50,64]', '[64,50]'), 'table.weight is [64, 50], not [50, 64]'],
    [edited('quantized', 'constructor'), 'in no form that this lowbit knows'],
    [edited('{', ''), 'is no JSON object'],
  ] as [nn.ModuleStateDict, string][])
    expect(() => model.loadStateDict(saved, { strict: false })).toThrow(message);
  expect([...model.parameters().values()].some(({ loaded }) => loaded)).toBe(false);
});

it('quantizeWeights takes some layers and a group size, and refuses what it cannot honour', () => {
  const model = nn.quantizeWeights(new Tied(), 'int8', {
    layers: ['body.layers.0'],
    groupSize: 16,
  });
  const kinds = [...model.parameters().values()].map(({ stored }) => stored.kind);
  expect(kinds).toEqual(['f32', 'quantized', 'f32', 'f32', 'f32']);
  expect(model.parameters().get('body.layers.0.weight')?.stored.parts.scales.length).toBe(96 * 4);
  expect(() => nn.quantizeWeights(model, 'bf16', { groupSize: 8 })).toThrow('is for int8 and int4');
  expect(() => nn.quantizeWeights(model, 'int4', { layers: ['tabel'] })).toThrow(
    'nearest is table',
  );
  expect(() => nn.quantizeWeights(new nn.LayerNorm(empty(), 2), 'int4')).toThrow('needs a Linear');
});

describe('int4 with samples', () => {
  // More than one slab of rows.
  const [inputs, outputs] = [64, 16_500];
  const layerOf = () => new nn.Linear(new nn.Initializer(device), inputs, outputs);
  const inputOf = (seed: number) =>
    device.tensor(
      normalValues(4 * inputs, { seed }).map((value, i) => (i % 32 === 5 ? 30 * value : value)),
      [4, inputs],
    );

  it('spares the channels whose inputs are large, in the same format', async () => {
    const [fitted, plain] = [[inputOf(1)], undefined].map((samples) =>
      nn.quantizeWeights(layerOf(), 'int4', { samples }),
    );
    const x = inputOf(2);
    const exact = layerOf().predict(x);
    expect(fitted.weight.stored.layout).toEqual(plain.weight.stored.layout);
    expect(await errorOf(fitted.predict(x), exact)).toBeLessThan(
      0.3 * (await errorOf(plain.predict(x), exact)),
    );
  });

  it('keeps constant groups, shows NaN, and takes inputs of zero', async () => {
    const layer = new nn.Linear(new nn.Initializer(device), 32, 3);
    layer.weight.value.write(Float32Array.from({ length: 96 }, (_, i) => i >> 5).with(70, NaN));
    nn.quantizeWeights(layer, 'int4', { samples: [device.zeros([1, 32])] });
    const values = await layer.weight.value.read();
    expect([values[0], values[70]]).toEqual([0, NaN]);
    expect(values[40]).toBeCloseTo(1, 6);
    expect(() => nn.quantizeWeights(layer, 'int8', { samples: [] })).toThrow('are for int4');
  });
});

it("a tied table's gradient is summed in place, over several slabs", async () => {
  const table = new nn.Embedding(new nn.Initializer(device), 17_000, 64);
  const rows = device.tensor([16_999, 0, 16_384, 16_999], [4], 'i32');
  const gradientOf = (loss: () => nn.Variable) =>
    nn.backward(device, loss).gradients.get(table.weight) as Tensor;
  const [lookup, whole] = [() => nn.mean(table.forward(rows)), () => nn.mean(table.weight)];
  const expected = compute(lazy(gradientOf(lookup)).add(gradientOf(whole)));
  const joined = gradientOf(() => nn.add(lookup(), whole()));
  expect(await errorOf(joined, expected)).toBe(0);
});
