import {
  compute,
  concat,
  Device,
  dispose,
  lazy,
  normalValues,
  slice,
  type Tensor,
} from '@lowbit/core';
import { decodeSafetensors, safetensorsParts } from '@lowbit/io';
import { reference } from '@lowbit/reference';
import { describe, expect, test } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import { type Calibration, Ssd, type SsdInputs } from '../src/index.ts';
import { hostFloats, writeCalibration } from '../src/ssdi8/calibration.ts';
import { integerStageNames } from '../src/ssdi8/staged-scan.ts';
import { distance, expectValues } from './support.ts';

const device = await testDevice();
const sizes = { headDim: 16, groups: 2, stateDim: 32, chunk: 64 };
const dtBias = Array.from({ length: 8 }, (_, head) =>
  Math.log(Math.expm1(0.001 * 100 ** (head / 7))),
);
const layer = (rate = -1, on = device) => new Ssd(on, { ...sizes, a: Array(8).fill(rate), dtBias });

/** Heads and channels differ widely in size. */
function draw(seed: number, shift = 0, on = device): SsdInputs {
  const values = (length: number, stream: number) => normalValues(512 * length, { seed, stream });
  const size = (i: number) => 5 ** (((i >> 4) % 8) / 7) * 4 ** ((i % 16) / 15);
  return {
    x: on.tensor(
      values(128, 0).map((value, i) => (value + shift) * size(i)),
      [1, 512, 8, 16],
    ),
    dt: on.tensor(
      values(8, 1).map((value) => value / 2),
      [1, 512, 8],
    ),
    b: on.tensor(
      values(64, 2).map((value) => value + shift),
      [1, 512, 2, 32],
    ),
    c: on.tensor(values(64, 3), [1, 512, 2, 32]),
  };
}

function tokens({ x, dt, b, c }: SsdInputs, start: number, end: number): SsdInputs {
  const cut = (tensor: Tensor) => slice(tensor, 1, start, end);
  return { x: cut(x), dt: cut(dt), b: cut(b), c: cut(c) };
}

async function errors(ssd: Ssd, inputs: SsdInputs) {
  const [{ y }, exact] = [ssd.scan(inputs), ssd.scan(inputs, { precision: 'f32' }).y];
  const heads = dtBias.map((_, h) => distance(slice(y, 2, h, h + 1), slice(exact, 2, h, h + 1)));
  return { overall: await distance(y, exact), worstHead: Math.max(...(await Promise.all(heads))) };
}

const inputs = draw(0);

test('dtLimit clamps the steps', async () => {
  const options = { a: [-1], headDim: 1, stateDim: 1 };
  const ones = device.tensor([1, 1, 1], [1, 3, 1, 1]);
  const scan = (ssd: Ssd, steps: number[]) =>
    ssd.scan({ x: ones, b: ones, c: ones, dt: device.tensor(steps, [1, 3, 1]) }).y.read();
  expect(await scan(new Ssd(device, { ...options, dtLimit: [0.25, 1] }), [0, 0.5, 3])).toEqual(
    await scan(new Ssd(device, options), [0.25, 0.5, 1]),
  );
  expect(() => new Ssd(device, { ...options, dtLimit: [1, 0] })).toThrow('dtLimit must be');
});

test('a small example has its known outputs and state', async () => {
  const ssd = new Ssd(device, { a: [-1], headDim: 1, stateDim: 2, chunk: 2 });
  const small = {
    x: device.tensor([1, -2, 3, 0.5], [1, 4, 1, 1]),
    dt: device.tensor([0.5, 0.25, 0.5, 1], [1, 4, 1]),
    b: device.tensor([1, 0.5, -0.8, 2, 0.3, -1.5, 1.5, 1.2], [1, 4, 1, 2]),
    c: device.tensor([0.5, 1.2, 1, -0.3, 2, 0.7, -1.5, 0.5], [1, 4, 1, 2]),
  };
  await expectValues(ssd.scan(small).y, [0.55, 1.031, -0.0593, -1.8412]);
  const scale = (value: number, ...shape: number[]) => hostFloats(Float32Array.of(value), shape);
  const [b, cb, x, state] = [
    scale(0.02, 1),
    scale(0.03, 1),
    scale(0.005, 1, 1),
    scale(0.009, 1, 1),
  ];
  const settings = { ...ssd.sizes, fingerprint: ssd.fingerprint };
  ssd.load(writeCalibration('lowbit-ssdi8', settings, { b, c: b, cb, x, state }));
  for (const result of [ssd.scan(small), await ssd.analyze(small)]) {
    await expectValues(result.y, [0.555, 1.0321, -0.0543, -1.8416]);
    await expectValues(result.state, [122 * 0.009, -45 * 0.009]);
  }
});

test('both chunked float forms equal the token recurrence', async () => {
  const oracle = await Device.open(reference);
  const exact = layer(-1, oracle).scan(tokens(draw(0, 0, oracle), 0, 500));
  const ragged = tokens(inputs, 0, 500);
  for (const { y, state } of [layer().scan(ragged), await layer().analyze(ragged)]) {
    expect(await distance(y, exact.y)).toBeLessThan(1e-5);
    expect(await distance(state, exact.state)).toBeLessThan(1e-5);
  }
  await oracle.close();
});

test("that comparison rejects both of the paper's misprints", async () => {
  // Each adds, to a chunk's own output, what the state of a chunk boundary gives its tokens.
  const ssd = layer();
  const exact = ssd.scan(inputs).y;
  const steps = compute(lazy(inputs.dt).add(device.tensor(dtBias)).exp().add(1).log());
  const outputs: Record<string, Tensor[]> = { right: [], timesStep: [], unshifted: [] };
  let entering: Tensor | undefined;
  for (let start = 0; start < 512; start += sizes.chunk) {
    const chunk = tokens(inputs, start, start + sizes.chunk);
    const own = ssd.scan(chunk).y;
    const carried = (state?: Tensor) => lazy(ssd.scan({ ...chunk, state }).y).sub(own);
    const step = slice(steps, 1, start, start + sizes.chunk).reshape([1, sizes.chunk, 8, 1]);
    const leaving = ssd.scan({ ...chunk, state: entering }).state;
    outputs.right.push(compute(carried(entering).add(own)));
    outputs.timesStep.push(compute(carried(entering).mulAdd(step, own)));
    outputs.unshifted.push(compute(carried(leaving).add(own)));
    entering = leaving;
  }
  const errorOf = (name: string) => distance(concat(outputs[name], 1), exact);
  expect(await errorOf('right')).toBeLessThan(1e-5);
  expect(Math.abs((await errorOf('timesStep')) - 0.295)).toBeLessThan(0.035);
  expect(Math.abs((await errorOf('unshifted')) - 0.425)).toBeLessThan(0.045);
});

describe('in 8 bits', () => {
  test('scales for each head and channel keep every head accurate', async () => {
    const ssd = layer();
    await ssd.calibrate([inputs]);
    const { overall, worstHead } = await errors(ssd, inputs);
    expect(overall).toBeGreaterThan(0.01);
    expect(overall).toBeLessThanOrEqual(0.025);
    expect(worstHead).toBeLessThanOrEqual(0.04);
    for (const [scaleAxes, factor] of [
      ['none', 10],
      ['channel', 5],
      ['head', 1],
    ] as const) {
      await ssd.calibrate([inputs], { scaleAxes });
      expect((await errors(ssd, inputs)).worstHead).toBeGreaterThan(factor * worstHead);
    }
  });

  test('scales from other inputs serve, and what they clip is counted', async () => {
    const ssd = layer();
    await ssd.calibrate([1, 2, 3, 4, 5, 6, 7, 8].map((seed) => draw(seed)));
    expect((await errors(ssd, inputs)).overall).toBeLessThanOrEqual(0.07);
    const { clipped } = await ssd.analyze({ ...inputs, b: compute(lazy(inputs.b).mul(5)) });
    expect(clipped.b).toBeGreaterThan(0.25);
    expect(clipped.c).toBeLessThan(0.001);
  });

  test('a slow decay needs the running states in its scale', async () => {
    const [ssd, shifted] = [layer(-0.1), draw(0, 1)];
    await ssd.calibrate([shifted]);
    expect((await errors(ssd, shifted)).overall).toBeLessThanOrEqual(0.02);
    await ssd.calibrate([shifted], { runningStates: false });
    expect((await errors(ssd, shifted)).overall).toBeGreaterThan(0.2);
  });

  test('each stage adds its own error, and all together match the fused kernel', async () => {
    const ssd = layer();
    await ssd.calibrate([inputs]);
    const exact = ssd.scan(inputs, { precision: 'f32' }).y;
    const { y, stageMs } = await ssd.analyze(inputs);
    expect(await distance(y, ssd.scan(inputs).y)).toBeLessThan(1e-3);
    expect(Object.keys(stageMs)).toEqual(expect.arrayContaining([...integerStageNames]));
    for (const stage of integerStageNames) {
      const error = await distance(
        (await ssd.analyze(inputs, { integerStages: [stage] })).y,
        exact,
      );
      expect(error).toBeGreaterThan(1e-3);
      expect(error).toBeLessThan(await distance(y, exact));
    }
  });

  test('decoding goes on in floats from the final state', async () => {
    const ssd = layer();
    await ssd.calibrate([inputs]);
    let { state } = ssd.scan(tokens(inputs, 0, 500));
    const exact = ssd.scan({ ...tokens(inputs, 500, 512), state }, { precision: 'f32' }).y;
    const decoded = Array.from({ length: 12 }, (_, step) => {
      const next = ssd.scan({ ...tokens(inputs, 500 + step, 501 + step), state });
      state = next.state;
      return next.y;
    });
    expect(await distance(concat(decoded, 1), exact)).toBeLessThan(1e-5);
  });

  test.each(['x', 'dt', 'b', 'c'] as const)(
    'NaN in %s shows, and cannot calibrate',
    async (name) => {
      const ssd = layer();
      await ssd.calibrate([inputs]);
      const values = await inputs[name].read();
      const bad = {
        ...inputs,
        [name]: device.tensor([NaN, ...values.subarray(1)], inputs[name].shape),
      };
      expect((await ssd.scan(bad).y.read())[0]).toBeNaN();
      await expect(ssd.calibrate([bad])).rejects.toThrow('NaN or infinity');
    },
  );
});

test('a calibration survives a file, and a wrong one is refused by name', async () => {
  const [first, second] = [layer(), layer()];
  const { tensors, metadata } = await first.calibrate([inputs]);
  const file = decodeSafetensors(Buffer.concat(safetensorsParts(tensors, metadata)));
  const read = Object.fromEntries(
    [...file.entries.keys()].map((name) => [name, file.tensor(name)]),
  );
  const saved: Calibration = { tensors: read, metadata: file.metadata };
  expect(() => second.scan(inputs, { precision: 'i8' })).toThrow('call calibrate or load');
  second.load(saved);
  const otherChunk = new Ssd(device, { ...sizes, a: Array(8).fill(-1), chunk: 32 });
  expect(() => otherChunk.load(saved)).toThrow('its chunk is "64", not 32');
  expect(() => layer(-2).load(saved)).toThrow('its fingerprint is');
  expect(() => second.load({ tensors, metadata: { ...metadata, version: '2' } })).toThrow(
    'version',
  );
  expect(() => second.load({ tensors: {}, metadata })).toThrow('lacks the tensor b');
  read.state.bytes[5] ^= 1;
  expect(() => second.load(saved)).toThrow('damaged: state');
  expect(await distance(second.scan(inputs).y, first.scan(inputs).y)).toBe(0);
});

test('calibrating and analyzing leave no tensor behind', async () => {
  const before = device.memory().liveBytes;
  const ssd = layer();
  await ssd.calibrate([inputs]);
  dispose(await ssd.analyze(inputs), ssd.scan(inputs));
  ssd.dispose();
  expect(before).toBeGreaterThan(0);
  expect(device.memory().liveBytes).toBe(before);
});

test('bad layers and shapes are refused', () => {
  expect(() => new Ssd(device, { a: [1] })).toThrow('a must not be positive');
  expect(() => new Ssd(device, { a: [-1, -1, -1], groups: 2 })).toThrow('3 heads cannot share 2');
  expect(() => layer().scan({ ...inputs, c: inputs.x })).toThrow('c must be [1, 512, 2, 32]');
});
