import { cast, compute, dequantize, type HostTensor, lazy, quantize, Tensor } from '@lowbit/core';
import { describe, expect, it, vi } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import * as fqt from '../src/index.ts';
import { firstStep, normal, range, read, relativeError, unevenRows } from './support.ts';

const { QuantizedConv, QuantizedLinear, recipeNamed, recipeNames } = fqt;
const device = await testDevice();
const operands = {
  x: normal(device, [21, 37], 1),
  w: normal(device, [13, 37], 2, () => 0.3),
  dy: unevenRows(device, [21, 13], 3, 0.5),
};
const { x, w, dy } = operands;

async function copyOf(layer: fqt.QuantizedLayer): Promise<fqt.LayerStateDict<HostTensor>> {
  const { tensors, counters } = layer.stateDict();
  const copies = Object.entries(tensors).map(
    async ([name, tensor]) =>
      [
        name,
        { dtype: tensor.dtype, shape: tensor.shape, bytes: await tensor.readBytes() },
      ] as const,
  );
  return {
    tensors: Object.fromEntries(await Promise.all(copies)),
    counters: structuredClone(counters),
  };
}

async function train(layer: fqt.QuantizedLayer, steps: number): Promise<number[][]> {
  let last: Tensor[] = [];
  for (let step = 0; step < steps; step++) {
    last = [layer.forward(x, w), ...Object.values({ ...layer.backward(dy) })];
    await fqt.endStep([layer]);
  }
  return Promise.all(last.map(read));
}

describe.each(recipeNames)('%s', (name) => {
  const recipe = name === 'hq-lss' ? fqt.hqLss({ coldSteps: 1 }) : recipeNamed(name, { steps: 40 });

  it('resumes to the same bits, and is not moved by evaluation', async () => {
    const [first, second] = [new QuantizedLinear(recipe, { seed: 5 }), new QuantizedLinear(recipe)];
    await train(first, 3);
    const saved = await copyOf(first);
    first.forward(normal(device, [4, 37], 9), w, { training: false });
    expect(first.savedBytes).toBe(0);
    expect(await copyOf(first)).toEqual(saved);
    second.build(w);
    second.loadStateDict(saved);
    expect(await train(second, 3)).toEqual(await train(first, 3));
  });

  it('reads nothing back, leaks nothing, and gives only the gradients that are wanted', async () => {
    const before = device.memory().liveBytes;
    const layer = new QuantizedLinear(recipe);
    const reads = vi.spyOn(Tensor.prototype, 'readBytes');
    for (const [unwanted, wanted] of [
      ['dx', 'dw'],
      ['dw', 'dx'],
    ]) {
      device.scope(() => {
        layer.forward(x, w);
        expect(layer.keepsInput).toBe(name === 'f32');
        expect(Object.keys(layer.backward(dy, { [unwanted]: false }))).toEqual([wanted]);
      });
    }
    expect(reads).not.toHaveBeenCalled();
    reads.mockRestore();
    layer.dispose();
    expect(device.memory().liveBytes).toBe(before);
  });

  it('gives zero gradients for a zero gradient, and recovers from zero inputs', async () => {
    const layer = new QuantizedLinear(recipe);
    const y = layer.forward(device.zeros(x.shape), device.zeros(w.shape));
    const { dx, dw } = layer.backward(device.zeros(dy.shape));
    expect(new Set([...(await read(dx)), ...(await read(dw))])).toEqual(new Set([0]));
    if (name !== 'one-bit') expect(new Set(await read(y))).toEqual(new Set([0]));
    expect(await relativeError(layer.forward(x, w), firstStep(recipe, operands).y)).toBeLessThan(
      1e-5,
    );
  });

  it.each(['x', 'w', 'dy'] as const)(
    'shows a non-finite %s, and keeps its state finite',
    async (part) => {
      for (const poison of [NaN, -Infinity]) {
        const values = await read(operands[part]);
        const given = {
          ...operands,
          [part]: device.tensor(values.with(40, poison), operands[part].shape),
        };
        const layer = new QuantizedLinear(recipe);
        const y = layer.forward(given.x, given.w);
        const { dx, dw } = layer.backward(given.dy);
        for (const result of part === 'dy' ? [dx, dw] : [y])
          expect((await read(result)).every(Number.isFinite)).toBe(false);
        for (const tensor of Object.values(layer.state.tensors))
          expect((await read(tensor)).every(Number.isFinite)).toBe(true);
      }
    },
  );

  it('takes a single value', async () => {
    const one = device.tensor([0.5], [1, 1]);
    for (const result of Object.values(firstStep(recipe, { x: one, w: one, dy: one })))
      expect((await read(result))[0]).toBeGreaterThan(0.1);
  });

  it('treats a convolution that covers its image as a linear layer', async () => {
    const layer = new QuantizedConv(recipe);
    const y = layer.forward(x.reshape([21, 1, 1, 37]), w.reshape([13, 1, 1, 37]));
    const results = { y, ...layer.backward(dy.reshape(y.shape)) };
    const expected = firstStep(recipe, operands);
    for (const part of ['y', 'dx', 'dw'] as const)
      expect(await read(results[part])).toEqual(await read(expected[part]));
  });
});

it('bf16 gives the exact products of its rounded operands, and saves two bytes for each', async () => {
  const round = (values: Tensor) => cast(cast(values, 'bf16'), 'f32');
  const expected = firstStep(fqt.exact(), { x: round(x), w: round(w), dy: round(dy) });
  const layer = new QuantizedLinear(recipeNamed('bf16'));
  const y = layer.forward(x, w);
  expect(layer.savedBytes).toBe(2 * (x.length + w.length));
  const actual = { y, ...layer.backward(dy) };
  for (const part of ['y', 'dx', 'dw'] as const)
    expect(await relativeError(actual[part], expected[part]), part).toBeLessThan(1e-6);
});

function convolve(recipe: fqt.Recipe, images: Tensor, weights: Tensor, seed = 0) {
  const layer = new QuantizedConv(recipe, {
    stride: images.shape.slice(1, -1).map((_, axis) => 1 + (axis % 2)),
    padding: 1,
    seed,
  });
  const y = layer.forward(images, weights);
  const results = { y, ...layer.backward(normal(device, [...y.shape], 6)) };
  layer.dispose();
  return results;
}

describe('convolutions', () => {
  it('match sums worked out by hand', async () => {
    const layer = new QuantizedConv(fqt.exact(), { padding: 1, stride: 2 });
    const y = layer.forward(
      device.tensor([1, 2, 3, 4], [1, 4, 1]),
      device.tensor([1, 10, 100], [1, 3, 1]),
    );
    const { dx, dw } = layer.backward(device.tensor([1, 2], y.shape));
    expect(await Promise.all([y, dx, dw].map(read))).toEqual([
      [210, 432],
      [10, 102, 20, 200],
      [4, 7, 10],
    ]);
  });

  describe.each([[[9]], [[5, 6]], [[3, 4, 3]]])('over %j', (size) => {
    const images = compute(lazy(normal(device, [6, ...size, 5], 4)).max(0));
    const weights = normal(device, [7, ...size.map(() => 3), 5], 5);
    const exact = convolve(fqt.exact(), images, weights);

    it.each([
      ['bf16', recipeNamed('bf16'), 0.005],
      ['int8', fqt.int8(), 0.02],
      ['qat', fqt.qat(), 0.02],
      ['ptq', fqt.ptq(), 0.03],
      ['psq', fqt.psq(), 0.03],
      ['bhq', fqt.bhq(), 0.03],
      ['daint8', fqt.daint8(), 0.03],
      ['shiftquant', fqt.shiftQuant({ bits: 8 }), 0.03],
      ['6-bit shiftquant', fqt.shiftQuant({ bits: 6 }), 0.1],
      ['6-bit ampa', fqt.ampa({ steps: 100, ladder: [6] }), 0.1],
      ['6-bit lbt', fqt.lbt({ bits: 6 }), 0.16],
      ['unsampled hq-lss', fqt.hqLss({ gradient: 'nonzero' }), 0.45],
    ])('%s is near the exact results', async (_, recipe, limit) => {
      const results = convolve(recipe, images, weights);
      for (const part of ['y', 'dx', 'dw'] as const)
        expect(await relativeError(results[part], exact[part]), part).toBeLessThan(limit);
    });

    it('pad with a real zero, even where zero has no code', async () => {
      const shifted = compute(lazy(images).add(3));
      const [xs, ws] = [shifted, weights].map((part) =>
        dequantize(quantize(part, { kind: 'affine', bits: 8, per: 'tensor' })),
      );
      const [actual, expected] = [
        convolve(fqt.ptq(), shifted, weights),
        convolve(fqt.exact(), xs, ws),
      ];
      expect(await relativeError(actual.y, expected.y)).toBeLessThan(1e-5);
      expect(await relativeError(actual.dw, expected.dw)).toBeLessThan(0.02);
    });

    it.each([
      ['one-bit', fqt.oneBit(), fqt.oneBit({ gradient: 'float' })],
      ['hq-lss', fqt.hqLss(), fqt.hqLss({ gradient: 'nonzero' })],
    ])('%s samples without bias', async (_, sampling, whole) => {
      const centred = compute(lazy(images).sub(0.2));
      const reference = convolve(whole, centred, weights);
      const noise = await fqt.measureGradients(
        (seed) => convolve(sampling, centred, weights, seed),
        reference,
        50,
      );
      for (const { squaredBias, variance } of [noise.dx, noise.dw])
        expect(50 * squaredBias).toBeLessThan(4 * variance);
    });
  });
});

describe('bad input', () => {
  it.each([
    [() => recipeNamed('int3'), /method must be one of/],
    [() => recipeNamed('daint8', { bits: 4 }), /no choice of bits/],
    [() => new QuantizedLinear('psq' as never), /needs a recipe/],
    [() => new QuantizedLinear(fqt.psq()).backward(dy), /needs a forward pass/],
    [() => new QuantizedLinear(fqt.psq()).forward(x, dy), /w must end in 37/],
    [() => new QuantizedConv(fqt.psq()).forward(x, w), /window axes/],
    [
      () => new QuantizedConv(fqt.psq()).forward(x.reshape([21, 1, 37]), w.reshape([1, 13, 37])),
      /larger than/,
    ],
    [() => new fqt.QuantizedBatchProduct(fqt.psq()).forward(x, w), /no batched form/],
    [() => fqt.daint8({ decay: 1.5 }), /overshoot/],
    [() => fqt.hqLss({ block: 24 }), /block must be one of/],
    [() => fqt.oneBit({ bits: 2, averageBits: 2 }), /bits must be a whole number from 3/],
    [() => fqt.ampa({ steps: 10, ladder: [8, 4] }), /rising ladder/],
    [() => fqt.lbt({ interval: NaN }), /interval must be a number/],
  ])('is refused: %#', (attempt, message) => {
    expect(attempt).toThrow(message);
  });

  it('includes the state of another recipe or shape', async () => {
    const [layer, other, wider] = [fqt.daint8(), fqt.lbt(), fqt.daint8()].map(
      (recipe) => new QuantizedLinear(recipe),
    );
    for (const index of range(3)) [layer, other, wider][index].build(index < 2 ? w : x);
    const saved = await copyOf(layer);
    expect(() => other.loadStateDict(saved)).toThrow('its recipe is daint8, not lbt');
    expect(() => wider.loadStateDict(saved)).toThrow('clips is f32 [1, 13], not f32 [1, 21]');
    expect(() => wider.forward(x, w)).toThrow('made for other weights');
  });
});
