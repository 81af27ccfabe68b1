import { dispose, normalValues, type Tensor } from '@lowbit/core';
import { describe, expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import {
  codeMaps,
  cosineSchedule,
  createArrayOptimizer,
  createOptimizer,
  linearSchedule,
  type OptimizerName,
  optimizerNames,
  type OptimizerOptions,
  readStateDict,
  scalarCodec,
  storeWeights,
} from '../src/index.ts';
import { codesOf, expectNear, mean } from './helpers.ts';

const device = await testDevice();
const plain = { lr: 1, beta1: 0 };
const vectors = (...lists: number[][]) => lists.map((values) => device.tensor(values));
const valuesOf = async (tensors: Tensor[]) => (await Promise.all(tensors.map(codesOf))).flat();

const shapes = { weight: [70, 67], bias: [70] };
const normals = (seed: number) =>
  Object.values(shapes).map((shape, stream) =>
    device.tensor(
      normalValues(
        shape.reduce((a, b) => a * b),
        { seed, stream },
      ),
      shape,
    ),
  );

function model(name: OptimizerName, options: OptimizerOptions = {}, seed = 0) {
  const [weight, bias] = normals(seed).map((start) => storeWeights(name, start));
  const optimizer = createOptimizer(name, { weight, bias }, options);
  const train = (...seeds: number[]) =>
    seeds.forEach((each) => device.scope(() => optimizer.step(normals(each))));
  return { weight, bias, optimizer, train, saved: () => readStateDict(optimizer.stateDict()) };
}

describe('the interface', () => {
  it('has groups, whose settings may change, under a schedule', async () => {
    const [a, b] = vectors([0], [0]);
    const optimizer = createOptimizer('sgdm-f32', [{ params: [a] }, { params: [b], lr: 10 }], {
      ...plain,
      schedule: (step) => 1 / step,
    });
    optimizer.step(vectors([1], [1]));
    optimizer.settings.lr = 4;
    optimizer.groups[1].lr = 40;
    optimizer.step(vectors([1], [1]));
    expect(await valuesOf([a, b])).toEqual([-3, -30]);
  });

  it('has schedules with a warm-up', () => {
    const options = { steps: 6, warmup: 2, floor: 0.2 };
    expectNear([1, 2, 3, 5, 9].map(cosineSchedule(options)), [0.5, 1, 1, 0.6, 0.2]);
    expectNear([4, 6].map(linearSchedule(options)), [0.8, 0.4]);
  });

  it('has Nesterov momentum and both kinds of decay', async () => {
    const params = vectors([1], [1]);
    const groups = [{ params: [params[0]] }, { params: [params[1]], coupledDecay: true }];
    createOptimizer('sgdm-f32', groups, {
      lr: 0.1,
      beta1: 0.5,
      weightDecay: 1,
      nesterov: true,
    }).step(vectors([2], [2]));
    expectNear(await valuesOf(params), [0.6, 0.55]);
  });

  it('clips and scales Adafactor’s update', async () => {
    const weights = device.tensor([2, 2, 2, 2], [2, 2]);
    const options = { ...plain, clipThreshold: 0.25, scaleByWeights: true };
    createOptimizer('adafactor-f32', [weights], options).step([
      device.tensor([1, -2, 3, 6], [2, 2]),
    ]);
    expectNear(await weights.read(), [1.5, 2.5, 1.5, 1.5]);
  });

  it('counts the steps of each tensor, and skips one without a gradient', async () => {
    const [a, b] = vectors([0], [0]);
    const optimizer = createOptimizer('adamw-f32', [a, b], { lr: 1, weightDecay: 0 });
    optimizer.step([device.tensor([3]), undefined]);
    optimizer.step(new Map([[b, device.tensor([3])]]));
    expectNear(await valuesOf([a, b]), [-1, -1]);
  });

  it.each<[OptimizerOptions, number[]]>([
    [{}, [3, 4]],
    [{ clipNorm: 1 }, [0.6, 0.8]],
    [{ clipNorm: 9 }, [3, 4]],
    [{ clipValue: 3.5 }, [2.75, 3.5]],
  ])('averages microbatches, with %j', async (options, expected) => {
    const params = vectors([0], [0]);
    const optimizer = createOptimizer('sgdm-f32', params, { ...plain, ...options });
    device.scope(() => optimizer.addGradient(params[0], device.tensor([-2])));
    optimizer.step(vectors([-4], [-4]));
    expectNear(await valuesOf(params), expected);
  });

  it('clips gradients that are held as codes', async () => {
    const values = new Float32Array(2);
    const optimizer = createArrayOptimizer(device, 'lpmm-sgdm', [values], {
      ...plain,
      quantize: true,
      clipNorm: 1,
    });
    await optimizer.step([Float32Array.of(3, 4)]);
    expectNear(values, [-0.6, -0.8], 0.03);
  });

  it('lets a group opt out', () => {
    const [a, b] = [device.zeros([8192]), device.zeros([8192])];
    const optimizer = createOptimizer('adamw-4bit', [
      { params: [a] },
      { params: [b], quantize: false },
    ]);
    expect([optimizer.stateBytes, optimizer.quantizedShare]).toEqual([8192 * 9.0625, 0.5]);
  });
});

describe.each(optimizerNames)('%s', (name) => {
  it('resumes bit for bit, and outlives the scope that made it', async () => {
    const schedule = cosineSchedule({ steps: 5 });
    const first = model(name, { seed: 7, schedule });
    first.train(1, 2);
    const { tensors, counters } = await first.saved();
    first.train(3, 4);
    const { weight, bias } = model(name, {}, 9);
    const [second] = device.scope(() => [createOptimizer(name, { weight, bias }, { schedule })]);
    second.loadStateDict({ tensors, counters: structuredClone(counters) });
    for (const seed of [3, 4]) second.step(normals(seed));
    expect(await readStateDict(second.stateDict())).toEqual(await first.saved());
  });

  it('gives the same result with gradient release', async () => {
    const [whole, released] = [model(name), model(name, { gradientRelease: true })];
    for (const seed of [1, 2]) {
      whole.train(seed);
      const grads = normals(seed);
      released.optimizer.addGradient(released.bias, grads[1]);
      released.optimizer.addGradient(released.weight, grads[0]);
      dispose(grads);
      released.optimizer.step();
    }
    expect(await released.saved()).toEqual(await whole.saved());
  });

  it('minimizes on a plain array, and frees all that it made', async () => {
    const { liveBytes } = device.memory();
    const target = normalValues(5000, { seed: 1 }).map(Math.sign);
    const values = new Float32Array(5000);
    const lr = name === 'ternary' ? 1 : 0.1;
    const optimizer = createArrayOptimizer(device, name, [values], {
      lr,
      beta1: 0.5,
      schedule: cosineSchedule({ steps: 60 }),
    });
    for (let step = 0; step < 60; step++)
      await optimizer.step([values.map((w, i) => w - target[i])]);
    expect(mean(values, (w, i) => (w - target[i]) ** 2)).toBeLessThan(
      name === 'ternary' ? 0.3 : 0.01,
    );
    optimizer.dispose();
    expect(device.memory().liveBytes).toBe(liveBytes);
  });
});

describe('bad input', () => {
  const w = device.zeros([2]);

  it.each<[string, () => unknown]>([
    ['the optimizer must be one of', () => createOptimizer('adam' as OptimizerName, [w])],
    ['flash-lion has no option "eps"', () => createOptimizer('flash-lion', [w], { eps: 1 })],
    [
      'beta1 must be at least 0 and below 1',
      () => createOptimizer('smmf', [{ params: [w], beta1: 1 }]),
    ],
    ['bits must be one of 2, 1.5', () => createOptimizer('polar-adamw', [w], { bits: 3 })],
    ['at least one parameter', () => createOptimizer('smmf', [])],
    ['must be in a list', () => createOptimizer('smmf', w as never)],
    ['parameter 1 is given twice', () => createOptimizer('smmf', [w, w])],
    [
      'parameter b must be an f32 tensor',
      () => createOptimizer('smmf', { a: w, b: device.zeros([2], 'i8') }),
    ],
    [
      'excludes clipNorm',
      () => createOptimizer('smmf', [w], { gradientRelease: true, clipNorm: 1 }),
    ],
    ['at least one gradient', () => createOptimizer('smmf', [w]).step()],
    ['ascending', () => scalarCodec({ map: [1, 0] })],
  ])('is refused with “%s”', (message, work) => {
    expect(work).toThrow(message);
  });

  it('leaves every tensor as it was', async () => {
    let factor = 1;
    const { optimizer, train, saved } = model('adamw-4bit', { schedule: () => factor });
    train(1);
    const before = await saved();
    const [good, freed] = normals(2);
    freed.dispose();
    for (const bad of [freed, device.zeros([71]), device.zeros([70], 'i8'), null as never]) {
      expect(() => optimizer.step([good, bad])).toThrow(/bias|disposed/);
    }
    factor = NaN;
    expect(() => train(2)).toThrow("the schedule's factor at step 2");
    factor = 1;
    optimizer.settings.quantize = false;
    expect(() => train(2)).toThrow('quantize cannot change');
    expect(await saved()).toEqual(before);
  });

  it('refuses accumulation with gradient release, and saving in the middle of a step', () => {
    const optimizer = createOptimizer('flash-sgd', [w], { gradientRelease: true });
    optimizer.addGradient(w, device.zeros([2]));
    expect(() => optimizer.addGradient(w, device.zeros([2]))).toThrow('excludes accumulation');
    expect(() => optimizer.stateDict()).toThrow('step first');
  });

  it('refuses a state that does not fit, by name', async () => {
    const { optimizer, saved } = model('adamw-4bit');
    const before = await saved();
    const other = model('adamw-4bit', {}, 1);
    other.train(1);
    const { tensors, counters } = await other.saved();
    const { 'bias/v': last, ...rest } = tensors;
    const load = (changed: typeof tensors) => () =>
      optimizer.loadStateDict({ tensors: changed, counters });
    expect(load(rest)).toThrow('lacks the tensor bias/v');
    expect(load({ ...tensors, more: last })).toThrow('extra tensor, more');
    expect(load({ ...rest, 'bias/v': { ...last, shape: [7, 10] } })).toThrow(
      'bias/v is f32 [7, 10], not f32 [70]',
    );
    expect(load({ ...rest, 'bias/v': { ...last, bytes: last.bytes.subarray(1) } })).toThrow(
      'bytes in bias/v',
    );
    const [block, exempt] = [
      await model('adamw-4bit-block').saved(),
      await model('adamw-4bit', { quantize: false }).saved(),
    ];
    expect(() => optimizer.loadStateDict(block)).toThrow('its optimizer is adamw-4bit-block');
    expect(() => optimizer.loadStateDict(exempt)).toThrow('the state of weight is adamw, f32');
    expect(await saved()).toEqual(before);
  });

  it('refuses an array that is not finite before any change', async () => {
    const arrays = { a: Float32Array.of(1), b: Float32Array.of(2) };
    const optimizer = createArrayOptimizer(device, 'flash-adamw', arrays);
    await expect(optimizer.step([Float32Array.of(1), Float32Array.of(NaN)])).rejects.toThrow(
      'element 0 of gradient b is NaN',
    );
    expect([optimizer.steps, ...arrays.a]).toEqual([0, 1]);
  });
});

it('resumes with codecs of one’s own, and leaks nothing', async () => {
  const codecs = { m: scalarCodec({ map: codeMaps.nf4(), rounding: 'stochastic' }) };
  const [first, second] = [model('lion-f32', { codecs }), model('lion-f32', { codecs })];
  first.train(1);
  second.optimizer.loadStateDict(await first.saved());
  const { liveBytes } = device.memory();
  for (const each of [first, second]) each.train(2, 3);
  expect(await second.saved()).toEqual(await first.saved());
  expect(device.memory().liveBytes).toBe(liveBytes);
});
