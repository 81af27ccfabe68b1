// Every public function honours or refuses each key, argument and value that it is given.
import { LowbitError } from '@lowbit/core';
import { describe, expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import * as optim from '../src/index.ts';
import { digestsOf, smallModel } from './small-model.ts';

const device = await testDevice();

/** The API as JavaScript sees it. */
type Loose = Record<string, (...given: unknown[]) => unknown>;
const loose = (value: unknown) => value as Loose;
const api = loose(optim);

const [w, matrix] = [device.zeros([2]), device.zeros([4, 4])];
const array = new Float32Array(4);
const codes = optim.storeWeights('lpmm-sgdm', matrix, { bits: 8 });
const signs = optim.storeWeights('ternary', matrix);
const split = optim.splitWeights(matrix);
const adapter = optim.ternaryAdapter(device, [4, 4], { rank: 2 });
const random = { seed: 1 };
const loss = () => device.zeros([]);
const made = () => loose(optim.createOptimizer('adamw-f32', [w]));
const arrays = () => loose(optim.createArrayOptimizer(device, 'adamw-f32', [array]));

/** The function, its arguments, and what the refusal must say. */
const refusals: [name: string, given: unknown[], message: string][] = [
  ['createOptimizer', ['smmf', [w], { clipnorm: 1 }], 'the nearest is clipNorm'],
  ['createOptimizer', ['smmf', [w], { weight_decay: 1 }], 'the nearest is weightDecay'],
  ['createOptimizer', ['smmf', [w], 0.1], 'must be an object'],
  ['createOptimizer', ['smmf', [w], null], 'must be an object'],
  ['createOptimizer', ['smmf', [w], {}, {}], 'createOptimizer'],
  ['createOptimizer', ['smmf', [w], { lr: '0.1' }], 'lr must be 0 or more, not "0.1"'],
  ['createOptimizer', ['smmf', [w], { skipNonFinite: 1 }], 'skipNonFinite must be one of'],
  ['createOptimizer', ['smmf', [{ params: [w], clipNorm: 1 }]], 'no option "clipNorm"'],
  ['createOptimizer', ['smmf', [w, w.reshape([1, 2])]], 'parameters 0 and 1 share their memory'],
  ['createOptimizer', ['smmf', [{ high: matrix }]], 'high must be bf16 or f16'],
  ['createOptimizer', ['smmf', [{ ...split, correction: w }]], 'correction must be i8'],
  ['createOptimizer', ['ternary', [{ ...signs, range: 1 }]], 'with a range [low, high]'],
  ['createOptimizer', ['ternary', [signs], { quantize: false }], 'parameter 0 is not f32'],
  ['createOptimizer', ['lpmm-sgdm', [{ ...codes, scales: w }]], 'with f32 [1] scales'],
  ['createOptimizer', ['lpmm-sgdm', [codes], { bits: 12 }], 'bits is 12, but parameter 0 has 8'],
  ['createOptimizer', ['lpmm-sgdm', [w], { quantize: true }], 'parameter 0 is f32'],
  ['createOptimizer', ['lion-f32', [w], { codecs: { m: { encode: loss } } }], 'must be a codec'],
  ['createArrayOptimizer', ['smmf', [array]], 'must be a device'],
  ['createArrayOptimizer', [device, 'smmf', [array], { LR: 1 }], 'the nearest is lr'],
  ['createArrayOptimizer', [device, 'smmf', [array], {}, {}], 'createArrayOptimizer'],
  ['createArrayOptimizer', [device, 'smmf', [{ values: array, shapes: [2, 2] }]], 'is shape'],
  ['createArrayOptimizer', [device, 'smmf', [array, array.subarray(3)]], 'share their memory'],
  ['storeWeights', ['ternary', matrix, { streams: 1 }], 'the nearest is stream'],
  ['storeWeights', ['smmf', matrix, { stream: -1 }], 'stream must be a whole number'],
  ['storeWeights', ['lpmm-sgdm', matrix, 8], 'must be an object'],
  ['optimizerDefaults', ['adam'], 'the optimizer must be one of'],
  ['splitWeights', [matrix, { low: 'i16' }], 'no option "low"'],
  ['splitWeights', [matrix, 'f16'], 'must be an object'],
  ['splitWeights', [array], 'weights must be a tensor'],
  ['mergeWeights', [matrix], 'must be split weights'],
  ['weightsOf', [array], 'weights must be an f32 tensor or'],
  ['integerWeights', [device, [1], [1], { scales: 2 }], 'the nearest is scale'],
  ['integerWeights', [device, [1], [1], { range: [-1, 0, 1] }], 'range must be [low, high]'],
  ['integerWeights', [device, [[1]]], 'values must be a flat list of numbers'],
  ['readStateDict', [made()], 'takes the { tensors, counters }'],
  ['cosineSchedule', [100], 'must be an object'],
  ['cosineSchedule', [{ steps: 9, warmupSteps: 2 }], 'no option "warmupSteps"'],
  ['linearSchedule', [], 'steps must be a whole number'],
  ['linearSchedule', [{ steps: 9 }, 2], 'linearSchedule'],
  ['scalarCodec', [{ map: [0, 1], block: 64 }], 'no option "block"'],
  ['scalarCodec', [{ map: [0, 1], per: { block: 4, axis: 0 } }], 'no option "axis"'],
  ['scalarCodec', [{ map: '01' }], 'map must be a flat list of numbers'],
  ['vectorCodec', [{ codebook: [[0], [1]], metric: 'l2' }], 'no option "metric"'],
  ['vectorCodec', [{ codebook: [0, 1] }], 'a codeword must be'],
  ['ternaryAdapter', [device, [4, 4], { r: 2 }], 'no option "r"'],
  ['ternaryAdapter', [device, [16, 16, 3]], 'must be [outputs, inputs]'],
  ['adaptedWeights', [device.zeros([4]), adapter], 'must have the shape [4, 4]'],
  ['adaptedWeights', [matrix, adapter.up], "an adapter's down must be integer weights"],
  ['adapterGradients', [adapter, w], 'must have the shape [4, 4]'],
  ['zerothOrderGradients', [[w], loss, { random, sigma: 1 }], 'no option "sigma"'],
  ['zerothOrderGradients', [[w], loss, { random: { ...random, steps: 1 } }], 'nearest is step'],
  ['zerothOrderGradients', [[w], loss], 'needs the option random'],
  ['zerothOrderGradients', [[w], () => 1, { random }], 'the loss must be a tensor'],
  ['countChanges', [matrix, device.zeros([4])], 'must have the shape [4, 4]'],
  ['measureUnderflow', [codes, matrix, device.zeros([4])], 'wanted must have the shape'],
  ['measureUnderflow', [matrix, matrix, matrix], 'must be linear codes'],
  ['normalizedError', [w, w], 'exact must be a flat list of numbers'],
  ['angleError', [[1], ['1']], 'decoded must be a flat list of numbers'],
];

async function expectRefusal(call: () => unknown, message: string): Promise<void> {
  const error: unknown = await (async () => call())().catch((thrown: unknown) => thrown);
  expect(error).toBeInstanceOf(LowbitError);
  expect(error).toMatchObject({ code: 'bad-input', message: expect.stringContaining(message) });
}

it.each(refusals)('%s refuses case %#', (name, given, message) =>
  expectRefusal(() => api[name](...given), message),
);

it('has cases for every function', () => {
  const internal = ['traitsOf'];
  const functions = Object.keys(api).filter((name) => typeof api[name] === 'function');
  expect(new Set([...refusals.map(([name]) => name), ...internal])).toEqual(new Set(functions));
});

it.each<[string, () => unknown]>([
  ['step', () => made().step([device.zeros([2])], { lr: 1 })],
  ['addGradient', () => made().addGradient(w, device.zeros([2]), 0.5)],
  ['gradient 0 must be a tensor', () => made().addGradient(w)],
  ['loadStateDict', () => made().loadStateDict({}, { strict: false })],
  ['step', () => arrays().step([array], { lr: 1 })],
  ['accumulate', () => arrays().accumulate([array], 0.5)],
  ['signed must be one of', () => loose(optim.codeMaps).dynamic(4, 'unsigned')],
  ["a schedule's step must be above 0", () => optim.cosineSchedule({ steps: 9 })(0)],
])('a method refuses with “%s”', (message, call) => expectRefusal(call, message));

/** For each setting, a value that is not the default of any optimizer that has it. */
const otherValues: Record<keyof optim.Settings, unknown> = {
  lr: 0.5,
  beta1: 0.3,
  beta2: 0.1,
  eps: 0.1,
  weightDecay: 30,
  coupledDecay: true,
  nesterov: true,
  quantize: false,
  codecs: { m: optim.scalarCodec({ map: [-1, 1] }) },
  safeguards: false,
  varianceFloor: false,
  scales: 'f32',
  bits: 1.5,
  alpha: 1,
  decayRate: -0.1,
  clipThreshold: 0.1,
  scaleByWeights: true,
  rounding: 'nearest',
  growthRate: 0.5,
  firstMoment: false,
  matrixShape: 'native',
  factorVectors: false,
  lrDecay: 0,
  ternarizer: 'terngrad',
  momentum: 'f32',
  floatLr: 0.5,
};

describe.each(optim.optimizerNames)('%s', (name) => {
  const defaults = optim.optimizerDefaults(name);
  const keys = Object.keys(otherValues) as (keyof optim.Settings)[];

  it('refuses each setting that it does not use', async () => {
    for (const key of keys.filter((each) => !(each in defaults))) {
      const setting = { [key]: otherValues[key] };
      await expectRefusal(() => optim.createOptimizer(name, [w], setting), `no option "${key}"`);
      await expectRefusal(() => optim.createOptimizer(name, [{ params: [w], ...setting }]), key);
    }
  });

  it('honours each setting that it takes', async () => {
    const outcome = async (setting: optim.OptimizerOptions) => {
      const options = { weightDecay: 0.1, ...setting };
      const model = smallModel(device, name, options, (start) =>
        optim.storeWeights(name, start, options),
      );
      model.train(1);
      device.scope(() => model.optimizer.step(model.gradients(2, 'weight', 1e4)));
      model.train(3);
      return digestsOf(model.optimizer);
    };
    const usual = await outcome({});
    // Safeguards have their own tests. An f32 optimizer has nothing to quantize but by codecs.
    const idle = ['safeguards', ...(name.endsWith('-f32') ? ['quantize'] : [])];
    // The matrix of the small model is already as square as it can be.
    for (const key of keys.filter(
      (each) => each in defaults && ![...idle, 'matrixShape'].includes(each),
    )) {
      const value = key === 'bits' && name.startsWith('lpmm') ? 8 : otherValues[key];
      expect(await outcome({ [key]: value }), key).not.toEqual(usual);
    }
  });
});
