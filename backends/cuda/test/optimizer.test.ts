// What an optimizer's step asks of the driver, on a GPU that only notes its calls.
import { codeTable, Device, toBf16 } from '@lowbit/core';
import { Initializer, mean, mlp, Trainer } from '@lowbit/nn';
import {
  createOptimizer,
  type OptimizerName,
  type OptimizerOptions,
  storeWeights,
} from '@lowbit/optim';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { bucketedTable } from '../src/ops/bucketed-table.ts';
import { recordingCuda } from './recording-gpu.ts';

async function open() {
  const { driver, calls } = recordingCuda();
  const device = await Device.open({ name: 'cuda', open: async () => driver });
  const callsOf = (work: () => unknown) => {
    calls.length = 0;
    device.scope(() => void work());
    return [...calls];
  };
  return { device, callsOf };
}

/** After its first step. */
async function manyTensors(name: OptimizerName, count: number, options: OptimizerOptions = {}) {
  const { device, callsOf } = await open();
  const tensors = () => Array.from({ length: count }, () => device.empty([64, 96]));
  const weights = tensors().map((start) => storeWeights(name, start));
  const optimizer = createOptimizer(name, weights, options);
  const grads = tensors();
  callsOf(() => optimizer.step(grads));
  return { device, callsOf, optimizer, weights, grads };
}

afterEach(() => void vi.unstubAllEnvs());

describe('without graphs', () => {
  it.each([
    ['adamw-f32', ['launch']],
    ['adamw-8bit', ['launch']],
    ['adamw-4bit-block', ['launch']],
    ['flash-adamw', ['launch']],
    ['flash-lion', ['launch']],
    ['polar-adamw', ['launch', 'launch']],
    ['adamw-4bit', ['clear', 'launch', 'launch', 'launch']],
  ] as const)('%s steps 400 tensors by %j', async (name, expected) => {
    vi.stubEnv('LOWBIT_CUDA_GRAPHS', '0');
    const { callsOf, optimizer, grads } = await manyTensors(name, 400, { quantize: true });
    expect(callsOf(() => optimizer.step(grads))).toEqual(expected);
    expect(callsOf(() => optimizer.step(grads.toReversed())).sort()).toEqual([
      ...expected,
      'upload',
    ]);
  });

  it('clipping and skipping take no more calls for more tensors', async () => {
    vi.stubEnv('LOWBIT_CUDA_GRAPHS', '0');
    const counts: number[] = [];
    for (const count of [3, 100]) {
      const options = { clipNorm: 1, skipNonFinite: true };
      const { callsOf, optimizer, grads } = await manyTensors('flash-adamw', count, options);
      counts.push(callsOf(() => optimizer.step(grads)).length);
    }
    expect(counts[1]).toBe(counts[0]);
    expect(counts[0]).toBeLessThan(20);
  });
});

describe('under gradientRelease', () => {
  it('a new step changes one node of its graph', async () => {
    const options = { gradientRelease: true, schedule: (step: number) => 1 / step };
    const { callsOf, optimizer, weights, grads } = await manyTensors('flash-adamw', 20, options);
    const step = () => {
      weights.forEach((each, index) => optimizer.addGradient(each, grads[index]));
      optimizer.step();
    };
    for (let count = 0; count < 2; count++) callsOf(step);
    for (let count = 0; count < 10; count++)
      expect(callsOf(step)).toEqual(['setGraphNode', 'launchGraph']);
  });

  it("a trainer's biases share a launch", async () => {
    const { device } = await open();
    const model = mlp(new Initializer(device), { inputs: 300, width: 300, depth: 2, classes: 2 });
    const trainer = new Trainer(model, 'flash-adamw', { gradientRelease: true });
    const run = vi.spyOn(device, 'run');
    await trainer.step(() => mean(model.forward(device.empty([1, 300]))));
    const steps = run.mock.calls
      .map(([spec]) => spec)
      .filter(({ op }) => op.startsWith('optimizer-step'));
    expect(steps).toMatchObject([
      { shape: [300, 300] },
      { shape: [300, 300] },
      { shape: [2, 300] },
      { shapes: [[300], [300], [2]] },
    ]);
  });
});

it.each(['dynamic-signed', 'dynamic-unsigned'] as const)(
  'the buckets of %s give the code on each side of every midpoint',
  (name) => {
    const { midpoints } = codeTable(name, 8);
    const ranks = bucketedTable(name).subarray(2048);
    const bits = new Uint32Array(midpoints.buffer);
    for (const offset of [-1, 0, 1]) {
      for (const value of [0, 1, ...new Float32Array(bits.map((word) => word + offset).buffer)]) {
        const half =
          new Uint32Array(Float32Array.of(Math.max(Math.abs(value), 2 ** -23)).buffer)[0] >> 16;
        const bucket = name === 'dynamic-signed' ? (half & ~1) + Number(value < 0) : half;
        const rank = ranks[bucket - toBf16(2 ** -23)];
        expect(rank + Number(midpoints[rank] < value)).toBe(
          midpoints.findLastIndex((mid) => mid < value) + 1,
        );
      }
    }
  },
);
