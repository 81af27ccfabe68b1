import { compute, lazy, matmul, normalValues, reduce, type Tensor } from '@lowbit/core';
import { gptq } from '@lowbit/core/gptq';
import { expect, test } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import { type BlockWeights, Mamba2 } from '../src/index.ts';
import { CalibrationReader, writeCalibration } from '../src/ssdi8/calibration.ts';
import { InputRanges, readInputScales, roundedInputs } from '../src/ssdi8/rounded-inputs.ts';
import { correlate, distance, normal } from './support.ts';

const device = await testDevice();
const sizes = { headDim: 48, stateDim: 8, chunk: 16 };
const [features, heads, inner] = [24, 3, 144];

function weights(seed: number, groups = 1): BlockWeights {
  const mixed = inner + 16 * groups;
  const gain = (length: number) => compute(lazy(normal(device, [length], seed, 0.2)).add(1));
  return {
    a: [-1, -2, -4],
    skip: [1, 0.5, 2],
    dtBias: [-3, -2, -4],
    norm: gain(features),
    inProjection: normal(device, [inner + mixed + heads, features], seed + 1, features ** -0.5),
    convolution: normal(device, [mixed, 4], seed + 2, 0.5),
    convolutionBias: normal(device, [mixed], seed + 3, 0.1),
    gateNorm: gain(inner),
    outProjection: normal(device, [features, inner], seed + 4, inner ** -0.5),
  };
}

const blocks = [weights(10), weights(20)];
const u = normal(device, [2, 40, features], 1);

/** One block on one sequence, token by token. */
async function blockOnHost(block: BlockWeights, tokens: number[][], groups: number) {
  const [mixed, groupSize] = [inner + 16 * groups, inner / groups];
  const names = [
    'norm',
    'inProjection',
    'convolution',
    'convolutionBias',
    'gateNorm',
    'outProjection',
  ] as const;
  const [norm, into, taps, bias, gateNorm, out] = await Promise.all(
    names.map(async (name) => [...(await block[name].read())]),
  );
  const silu = (x: number) => x / (1 + Math.exp(-x));
  const normalized = (x: number[]) =>
    x.map((value) => value / Math.sqrt(Math.hypot(...x) ** 2 / x.length + 1e-5));
  const linear = (matrix: number[], gain: number[], x: number[]) =>
    Array.from({ length: matrix.length / x.length }, (_, row) =>
      x.reduce((total, value, i) => total + value * gain[i] * matrix[row * x.length + i], 0),
    );
  const projected = tokens.map((token) => linear(into, norm, normalized(token)));
  const states = Array.from({ length: inner }, () => new Array<number>(8).fill(0));
  return projected.flatMap((row, t) => {
    const tap = (i: number, k: number) =>
      taps[4 * i + k] * (projected[t + k - 3]?.[inner + i] ?? 0);
    const xbc = bias.map((start, i) => silu(start + tap(i, 0) + tap(i, 1) + tap(i, 2) + tap(i, 3)));
    const gated = states.map((state, i) => {
      const head = Math.floor(i / sizes.headDim);
      const b = inner + 8 * Math.floor(i / groupSize);
      const dt = Math.log1p(Math.exp(row[inner + mixed + head] + block.dtBias[head]));
      states[i] = state.map(
        (old, n) => old * Math.exp(dt * block.a[head]) + dt * xbc[i] * xbc[b + n],
      );
      const y = states[i].reduce(
        (sum, value, n) => sum + value * xbc[b + 8 * groups + n],
        block.skip[head] * xbc[i],
      );
      return y * silu(row[i]);
    });
    const parts = Array.from({ length: groups }, (_, group) =>
      normalized(gated.slice(group * groupSize, (group + 1) * groupSize)),
    );
    return linear(out, gateNorm, parts.flat()).map((value, i) => value + tokens[t][i]);
  });
}

test.each([1, 3])(
  'folded and rotated blocks of %i groups equal their definition',
  async (groups) => {
    const block = weights(10, groups);
    const tokens = Array.from({ length: 20 }, (_, seed) => [...normalValues(features, { seed })]);
    const y = new Mamba2(device, [block], { ...sizes, groups }).forward(
      device.tensor(tokens.flat(), [1, 20, features]),
    );
    expect(await distance(y, device.tensor(await blockOnHost(block, tokens, groups)))).toBeLessThan(
      1e-5,
    );
  },
);

test.each([
  [8, 'outProjection', 0.05],
  [8, 'inProjection', 0.05],
  [4, 'ssd', 0.3],
] as const)(
  'W%iA8 corrected after %s is near float, and loads',
  async (weightBits, correctAfter, limit) => {
    const before = device.memory().liveBytes;
    const model = new Mamba2(device, blocks, sizes);
    const calibration = await model.calibrate([u], { weightBits, correctAfter });
    model.dispose();
    expect(device.memory().liveBytes).toBe(before);
    const loaded = new Mamba2(device, blocks, sizes);
    loaded.load(calibration);
    const error = await distance(loaded.forward(u), loaded.forward(u, { precision: 'f32' }));
    expect(error).toBeGreaterThan(1e-3);
    expect(error).toBeLessThan(limit);
    expect(() => new Mamba2(device, [blocks[0]], sizes).load(calibration)).toThrow(
      'blocks is "2", not 1',
    );
  },
);

async function errorOf(model: Mamba2, options: Parameters<Mamba2['calibrate']>[1]) {
  await model.calibrate([u], { weightBits: 4, ...options });
  const error = lazy(model.forward(u)).sub(model.forward(u, { precision: 'f32' }));
  const squares = async (x: Tensor) => (await reduce('sum', lazy(x).square()).read())[0];
  const means = compute(lazy(reduce('sum', error, [0, 1])).div(80));
  return { total: await squares(compute(error)), ofMeans: await squares(means) };
}

test('the correction lowers the squared error by exactly its share of the means', async () => {
  const model = new Mamba2(device, [blocks[0]], sizes);
  const [plain, corrected] = [
    await errorOf(model, { correctedBlocks: [] }),
    await errorOf(model, {}),
  ];
  expect((plain.total - corrected.total) / (80 * 0.15 * 1.85 * plain.ofMeans)).toBeCloseTo(1, 2);
});

test('HAD rounds each of x, B and C by its largest value in calibration, and clips', async () => {
  const inputsOf = (values: number[]) => {
    const [x, dt, b, c] = [1, 1, 2, 4].map((factor) =>
      device.tensor(values.map((each) => factor * each)),
    );
    return { x, dt, b, c };
  };
  const ranges = new InputRanges();
  for (const sample of [[1, -127], [3]]) await ranges.raise(inputsOf(sample));
  const reader = new CalibrationReader(writeCalibration('had', {}, ranges.tensors('')), 'had');
  const rounded = roundedInputs(
    inputsOf([0.25, -2.75, 200, NaN]),
    readInputScales(reader, '', device),
  );
  expect([...(await rounded.x.read())]).toEqual([0, -3, 127, NaN]);
  expect([...(await rounded.b.read())]).toEqual([0, -6, 254, NaN]);
  expect([...(await rounded.c.read())]).toEqual([0, -12, 508, NaN]);
  expect([...(await rounded.dt.read())]).toEqual([0.25, -2.75, 200, NaN]);
});

test('each kind of scan is saved, and the float one is the most exact', async () => {
  const errors = [];
  for (const scan of ['f32', 'i8-inputs', 'i8'] as const) {
    const [model, loaded] = [0, 1].map(() => new Mamba2(device, blocks, sizes));
    loaded.load(await model.calibrate([u], { scan }));
    expect(await distance(loaded.forward(u), model.forward(u))).toBe(0);
    errors.push(await distance(model.forward(u), model.forward(u, { precision: 'f32' })));
  }
  expect(errors[0]).toBeLessThan(Math.min(errors[1], errors[2]));
});

test('GPTQ beats rounding to nearest on correlated inputs', async () => {
  const x = device.tensor(correlate(normalValues(400 * 200, { seed: 1 }), 0.9, 1, 200), [400, 200]);
  const floats = normalValues(8 * 200, { seed: 2 });
  const exact = matmul(x, device.tensor(floats, [8, 200]));
  const errorWith = (moments: Float32Array) => {
    const { codes, scales } = gptq(floats, moments, 200, 128);
    const decoded = floats.map(
      (_, i) => codes[i] * scales[((i % 200) >> 7) * 8 + Math.floor(i / 200)],
    );
    return distance(matmul(x, device.tensor(decoded, [8, 200])), exact);
  };
  const moments = await matmul(x, x, { transposeA: true, transposeB: true }).read();
  // Without moments there is nothing to make up for, which leaves plain rounding.
  const nearest = await errorWith(new Float32Array(200 * 200));
  expect(await errorWith(Float32Array.from(moments))).toBeLessThan(0.6 * nearest);
});
