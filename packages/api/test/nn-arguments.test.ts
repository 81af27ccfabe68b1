// Goes over every export of lowbit/nn and lowbit/fqt: none may ignore a key, an argument or a value.
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, describe, expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import { Rope } from '../src/attention.ts';
import * as fqt from '../src/fqt.ts';
import { openSafetensors, writeSafetensors } from '../src/io.ts';
import * as nn from '../src/nn.ts';
import { Stamp } from '../src/sequence.ts';

const device = await testDevice();
const folder = await mkdtemp(join(tmpdir(), 'lowbit-'));
afterAll(() => rm(folder, { recursive: true }));

const init = new nn.Initializer(device);
const tensor = (...shape: number[]) =>
  device.tensor(
    Array.from({ length: shape.reduce((a, b) => a * b) }, (_, i) => i % 3),
    shape,
  );
const [x, sequences, images] = [tensor(2, 2), tensor(2, 2, 2), tensor(1, 4, 4, 2)];
const labels = device.tensor([0, 1], [2], 'i32');
const linear = () => new nn.Linear(init, 2, 2);
const mambaSizes = { expand: 2, headDim: 2, stateDim: 2, groups: 2, chunk: 2, kernelSize: 2 };
const mamba = () => new nn.Mamba2Block(init, 2, mambaSizes);
const ssdi8 = mamba();
const model = linear();
const trainer = new nn.Trainer(model, 'adamw-f32');
const loss = () => nn.mean(model.forward(x));
const checkpoint = await nn.takeCheckpoint(trainer);
const weights = await model.stateDict();
const path = join(folder, 'run.safetensors');
await nn.saveCheckpoint(path, trainer);
await writeSafetensors(join(folder, 'model.safetensors'), weights.tensors);
const weightsFile = await openSafetensors(join(folder, 'model.safetensors'));
const recipe = fqt.psq();
const layer = new fqt.QuantizedLinear(fqt.ampa({ steps: 10 }));
layer.forward(x, x);
const values = [1, 2, -4];
const sliding = { stride: 1, padding: 0 };
const precision = { gradientDtype: 'bf16', activationDtype: 'bf16' };
const random = { seed: 1, stream: 1 };

/** Marks the argument that holds options. It has every key. */
class Options {
  constructor(readonly keys: Record<string, unknown>) {}
}
const options = (keys: Record<string, unknown>) => new Options(keys);

const rope = new Rope(device, { dim: 2, positions: 4 });
const attending = options({ heads: 1, kvHeads: 1, causal: true, scale: 1, rope, dropout: 0.1 });

/** Marks an argument that may be anything. */
const anything = {};

/** A right call of each, with all the arguments that it takes. */
const calls: Record<string, unknown[]> = {
  add: [x, x],
  addLora: [init, linear(), options({ rank: 1, alpha: 1, layers: [''] })],
  applyRope: [x, rope, 1],
  attachKvCache: [
    new nn.SelfAttention(init, 2, { causal: true }),
    options({ capacity: 4, batch: 1, method: 'sage-vt', valueLimit: 3, smoothKeys: true }),
  ],
  Attention: [init, 2, attending],
  averagePool2d: [images, options({ window: 2, stride: 1 })],
  backward: [device, loss, options({ sink: () => {}, ...precision })],
  BatchNorm: [init, 2, options({ momentum: 0.5 })],
  calibrateMamba2: [
    mamba(),
    [sequences],
    options({
      weightBits: 8,
      correction: 0.5,
      correctAfter: 'ssd',
      correctedBlocks: [0],
      scaleAxes: 'head',
      runningStates: true,
    }),
  ],
  concat: [[x, x], 0],
  Conv2d: [init, 2, 2, options({ window: 3, ...sliding, bias: true, deviation: 1 })],
  crossEntropy: [x, labels],
  decodeCheckpoint: [Buffer.concat(await nn.encodeCheckpoint(checkpoint)), 'run'],
  dotProductAttention: [x, x, x, options({ causal: true, scale: 1, keyLengths: [1], rope })],
  Dropout: [init, 0.5],
  Embedding: [init, 2, 2, options({ deviation: 1 })],
  encodeCheckpoint: [checkpoint],
  flatten: [images],
  gather: [x, labels, 0],
  gelu: [x],
  Gru: [init, 2, 2],
  Initializer: [device, options({ seed: 1, empty: false })],
  L1BatchNorm: [init, 2, options({ quantized: false, momentum: 0.5 })],
  L1LayerNorm: [init, 2, options({ quantized: false })],
  LayerNorm: [init, 2, options({ eps: 1e-6 })],
  Linear: [init, 2, 2, options({ bias: true, deviation: 1 })],
  linearCrossEntropy: [x, x, labels, options({ bias: tensor(2), chunkRows: 1 })],
  loadCheckpoint: [path, trainer],
  Lora: [init, 2, 2, options({ rank: 1, alpha: 1 })],
  Mamba2Block: [
    init,
    2,
    options({ ...mambaSizes, bias: true, convBias: false, eps: 1e-6, dtLimit: [0, 1] }),
  ],
  matmul: [x, x, options({ transposeB: true })],
  mm: [x, x, options({ transposeB: true })],
  maxPool2d: [images, options({ window: 2, stride: 1 })],
  mean: [x, [0]],
  meanSquaredError: [x, x],
  mergeLora: [nn.addLora(init, linear())],
  mul: [x, 2],
  operation: [[x], () => ({ value: x, backward: () => [] })],
  Parameter: [tensor(2), options({ decay: true, embedding: false })],
  permute: [x, [1, 0]],
  quantizeLayers: [
    linear(),
    'psq',
    options({ layers: {}, ends: true, attention: 'none', embeddings: true }),
  ],
  quantizeMamba2: [ssdi8, await nn.calibrateMamba2(ssdi8, [sequences])],
  quantizeWeights: [linear(), 'int4', options({ groupSize: 2, layers: [''], samples: [x] })],
  recompute: [linear(), x],
  relu: [x],
  reshape: [x, [4]],
  Residual: [linear()],
  restoreCheckpoint: [trainer, checkpoint, 'run'],
  rmsNorm: [x, tensor(2), options({ eps: 0.1 })],
  RmsNorm: [init, 2, options({ eps: 0.1 })],
  saveCheckpoint: [path, trainer, anything],
  SelfAttention: [init, 2, attending],
  Sequential: [linear(), nn.relu],
  setAttentionMethod: [new nn.SelfAttention(init, 2), 'sage-b'],
  sigmoid: [x],
  silu: [x],
  slice: [x, 0, 0, 1],
  softmax: [x, 0],
  stampLayers: [
    linear(),
    options({
      layers: [''],
      samples: [x],
      transform: 'dct',
      highRows: 1,
      exemptFirst: true,
      stamp: new Stamp(device, { tokens: 2 }),
      weightBits: 8,
      clipWeights: false,
      featureBlock: 1,
      hadamardBlock: 2,
    }),
  ],
  swiglu: [x, x],
  takeCheckpoint: [trainer, anything],
  tanh: [x],
  Trainer: [
    linear(),
    'adamw-f32',
    options({ lr: 1, seed: 1, clipNorm: 1, skipNonFinite: true, parameters: {}, ...precision }),
  ],

  ampaReductionRange: [[1, 2], options({ steps: 10, ladder: [4, 8] })],
  ampaReport: [[layer]],
  coded: [device.zeros([2, 2], 'i8'), tensor(2), tensor(2), 'row'],
  endStep: [[layer]],
  measureGradients: [() => ({ dx: x, dw: x }), { dx: x, dw: x }, 2],
  needed: [
    { dx: true, dw: true },
    { dx: () => x, dw: () => x },
  ],
  QuantizedBatchProduct: [fqt.hqLss(), options({ ...random, perHead: true })],
  QuantizedConv: [recipe, options({ ...random, ...sliding })],
  QuantizedLinear: [recipe, options(random)],
  recipeNamed: ['psq', options({ bits: 4, steps: 10 })],
  ampa: [
    options({
      steps: 10,
      stepsPerEpoch: 2,
      ladder: [4, 8],
      interval: 0.5,
      percent: { w: 1, x: 1, g: 1 },
      patience: 1,
      blockSize: 2,
      score: 'error',
      audit: true,
    }),
  ],
  bhq: [options({ bits: 4 })],
  blockInt8: [options({})],
  int8: [options({})],
  daint8: [
    options({
      perChannel: true,
      clipping: true,
      threshold: 0.5,
      decay: 1,
      gain: 1,
      overshoot: true,
    }),
  ],
  exact: [options({})],
  hqLss: [options({ block: 4, searchAt: [1], gradient: 'luq', coldSteps: 1, stepRate: 0.1 })],
  lbt: [
    options({
      bits: 4,
      activations: 'signed',
      interval: 1,
      warmStart: true,
      alpha: 0.1,
      beta: 0.1,
      clipRate: 0,
    }),
  ],
  lsqAblation: [options({ per: 'token', floatShare: 0.1 })],
  oneBit: [
    options({ gradient: 'topk', averageBits: 2, bits: 4, bitPlanes: true, scale: 1, scaleRate: 0 }),
  ],
  psq: [options({ bits: 4 })],
  ptq: [options({ bits: 4 })],
  qat: [options({})],
  shiftQuant: [options({ bits: 4, groups: 2, grouped: true })],
  ternaryQat: [options({})],

  distributionDistances: [values],
  groupingCost: [values, 2],
  inverseDeviationErrors: [values, 4],
  largeGradientErrors: [values, values, options({ bits: 4, gamma: 0.5, alpha: 0.5 })],
  magnitudeWeightedError: [values, values, 0.1],
};

type Callable = (...args: unknown[]) => unknown;

const { diagnostics, ...ofFqt } = fqt;
/** `Module` is abstract, and the arguments of its subclasses are their own. */
const callables = Object.entries({ ...nn, ...ofFqt, ...diagnostics }).filter(
  ([name, value]) => typeof value === 'function' && name !== 'Module',
) as [string, Callable][];

const callerOf = (target: Callable) => async (args: unknown[]) => {
  const plain = args.map((arg) => (arg instanceof Options ? arg.keys : arg));
  return String(target).startsWith('class') ? Reflect.construct(target, plain) : target(...plain);
};

const refusal = (text = '') => ({ code: 'bad-input', message: expect.stringContaining(text) });

async function expectStrict(call: (args: unknown[]) => Promise<unknown>, args: unknown[]) {
  const refuses = (label: string, given: unknown[], text?: string) =>
    expect.soft(call(given), label).rejects.toMatchObject(refusal(text));
  await refuses('one more argument', [...args, 1]);
  for (const [place, arg] of args.entries()) {
    if (arg === anything) continue;
    const wrong = typeof arg === 'string' ? [7, null] : ['wrong', null, NaN];
    for (const value of wrong)
      await refuses(`${value} as argument ${place}`, args.with(place, value));
    if (!(arg instanceof Options)) continue;
    const withKeys = (keys: object) => args.with(place, { ...arg.keys, ...keys });
    await refuses('an unknown key', withKeys({ unheardOf: 1 }), 'unheardOf');
    for (const [key, value] of Object.entries(arg.keys)) {
      await refuses(`a slip in ${key}`, withKeys({ [`${key}s`]: value }), `the nearest is ${key}`);
      for (const bad of ['wrong', NaN]) await refuses(`${bad} as ${key}`, withKeys({ [key]: bad }));
    }
  }
  await call(args);
}

it('the table has every export', () => {
  expect(Object.keys(calls).sort()).toEqual(callables.map(([name]) => name).sort());
});

it.each(callables)('%s', (name, target) => expectStrict(callerOf(target), calls[name]));

describe('methods', () => {
  const inputs: Record<string, unknown> = {
    Attention: sequences,
    Conv2d: images,
    Embedding: labels,
    Gru: sequences,
    Mamba2Block: sequences,
    SelfAttention: sequences,
  };
  const modules = callables.filter(([, { prototype }]) => prototype instanceof nn.Module);
  const method = (owner: object, name: string) =>
    callerOf((...args) => (owner as Record<string, Callable>)[name](...args));

  it.each(modules)('of %s', async (name, target) => {
    const module = (await callerOf(target)(calls[name])) as nn.Module;
    for (const each of ['forward', 'predict'])
      await expectStrict(method(module, each), [inputs[name] ?? x]);
  });

  it.each<[string, object, unknown[]]>([
    ['normal', init, [[2], 1, options({ decay: true })]],
    ['constant', init, [[2], 1, options({ embedding: true })]],
    ['train', model, [true]],
    ['eval', linear(), []],
    ['forward', new nn.SelfAttention(init, 2), [sequences, options({ keyLengths: [1, 2] })]],
    [
      'forward',
      new nn.Attention(init, 2),
      [sequences, sequences, sequences, options({ keyLengths: [1, 2] })],
    ],
    ['modules', model, []],
    ['parameters', model, []],
    ['stateDict', model, [options({ dtype: 'bf16' })]],
    ['loadStateDict', linear(), [weights, options({ strict: true, assign: true })]],
    ['loadFrom', linear(), [weightsFile, options({ strict: true, assign: true })]],
    ['step', trainer, [loss]],
    ['takeLoss', trainer, []],
    ['check', trainer, []],
    ['skippedSteps', trainer, []],
    ['build', layer, [x]],
    ['record', new fqt.QuantizedLinear(recipe), [x, x]],
    ['forward', layer, [x, x, options({ training: true })]],
    ['backward', layer, [x, options({ dx: true, dw: false })]],
  ])('%s', (name, owner, args) => expectStrict(method(owner, name), args));
});

describe('what is honoured', () => {
  const read = async ({ value }: nn.Variable) => [...(await value.read())];
  const logs = device.tensor([1, 1, 3, 1].map(Math.log), [2, 2]);
  const near = (...expected: number[]) => expected.map((value) => expect.closeTo(value, 6));

  it('the axis of softmax and of mean, and axes from the end', async () => {
    expect(await read(nn.softmax(logs, 0))).toEqual(near(0.25, 0.5, 0.75, 0.5));
    expect(await read(nn.mean(x, 0))).toEqual([1, 0.5]);
    expect(await read(nn.permute(x, [-1, 0]))).toEqual([0, 2, 1, 0]);
    const weights = new nn.Parameter(device.tensor([1, 1, 3, 1].map(Math.log), [2, 2]));
    const first = device.tensor([4, 0, 0, 0], [2, 2]);
    const { gradients } = nn.backward(device, () => nn.mean(nn.mul(nn.softmax(weights, 0), first)));
    expect([...((await gradients.get(weights)?.read()) ?? [])]).toEqual(
      near(3 / 16, 0, -3 / 16, 0),
    );
  });

  it('a function or a method that is given to map or reduce', async () => {
    const softmax = nn.softmax as (input: nn.Input) => nn.Variable;
    expect(await read([logs].map(softmax)[0])).toEqual(near(0.5, 0.5, 0.75, 0.25));
    expect(await read([x, x, x].map(nn.relu).reduce(nn.add))).toEqual([0, 3, 6, 0]);
    expect([x].map(model.forward, model)[0].shape).toEqual([2, 2]);
  });
});

it('labels that are no classes show, and labels in another order are refused', async () => {
  for (const label of [0.5, NaN]) {
    const { value } = nn.crossEntropy(x, device.tensor([label, 1]));
    expect([...(await value.read())]).toEqual([NaN]);
  }
  expect(() => nn.crossEntropy(tensor(2, 3, 4), device.zeros([3, 2], 'i32'))).toThrow(
    'one label for each row',
  );
  expect(() => fqt.diagnostics.magnitudeWeightedError(values, [1])).toThrow('decoded has 1 values');
});

it('a wrong name is answered with the nearest', () => {
  const model = new nn.Sequential(linear());
  expect(() => fqt.recipeNamed('hqlss')).toThrow('the nearest is hq-lss');
  expect(() => nn.quantizeLayers(model, 'psq', { layers: { 'layer.0': 'f32' } })).toThrow(
    'the nearest is layers.0',
  );
  expect(() => new nn.Trainer(model, 'smmf', { parameters: { '0.bias': {} } })).toThrow(
    'the nearest is layers.0.bias',
  );
});
