import { reference } from '@lowbit/reference';
import fc from 'fast-check';
import { beforeEach, describe, expect, it } from 'vitest';
import {
  arange,
  concat,
  cumsum,
  Device,
  type DType,
  fold,
  gather,
  hadamard,
  paste,
  permute,
  scatterAdd,
  slice,
  sortDescending,
  type Tensor,
  unfold,
} from '../src/index.ts';
import { coordinatesOf, indexOf, numbersIn, seeded, shapes, smallIntegers } from './arrays.ts';

let device: Device;
beforeEach(async () => {
  device = await Device.open(reference);
});

const types = fc.constantFrom<DType>('f32', 'i4');
const shapesWithAxis = shapes.chain((shape) =>
  fc.tuple(fc.constant(shape), fc.nat(shape.length - 1)),
);

function sample(shape: readonly number[], dtype: DType = 'f32') {
  const values = smallIntegers(shape);
  return {
    x: device.tensor(values, shape, dtype),
    at: (place: number[]) => values[indexOf(place, shape)],
  };
}

async function expectTensor(actual: Tensor, shape: number[], valueAt: (place: number[]) => number) {
  expect(actual.shape).toEqual(shape);
  expect(await numbersIn(actual)).toEqual(coordinatesOf(shape).map(valueAt));
}

/** `backward` is the transpose of `forward` if `forward(x) . g` equals `x . backward(g)`. */
async function expectTranspose(x: Tensor, y: Tensor, backward: (gradient: Tensor) => Tensor) {
  const dot = async (a: Tensor, b: Tensor) => {
    const factors = await numbersIn(b);
    return (await numbersIn(a)).reduce((sum, value, i) => sum + value * factors[i], 0);
  };
  const gradient = sample(y.shape).x;
  const back = backward(gradient);
  expect(back.shape).toEqual(x.shape);
  expect(await dot(x, back)).toBe(await dot(y, gradient));
}

describe('moving elements', () => {
  it('permutes axes in any order', async () => {
    const cases = shapes.chain((shape) =>
      fc.tuple(
        fc.constant(shape),
        fc.shuffledSubarray([...shape.keys()], { minLength: shape.length }),
      ),
    );
    const property = fc.asyncProperty(cases, types, async ([shape, order], dtype) => {
      const { x, at } = sample(shape, dtype);
      await expectTensor(
        permute(x, order),
        order.map((axis) => shape[axis]),
        (place) => at(shape.map((_, axis) => place[order.indexOf(axis)])),
      );
    });
    await fc.assert(property, seeded);
  });

  it('slices and joins along any axis', async () => {
    const property = fc.asyncProperty(
      shapesWithAxis,
      fc.nat(),
      types,
      async ([shape, axis], pick, dtype) => {
        const { x, at } = sample(shape, dtype);
        const [size, start] = [shape[axis], pick % shape[axis]];
        const joined = concat([slice(x, axis, start, size), x], axis - shape.length);
        await expectTensor(joined, shape.with(axis, 2 * size - start), (place) =>
          at(place.with(axis, (place[axis] + start) % size)),
        );
      },
    );
    await fc.assert(property, seeded);
  });

  it('gathers with zeros out of range, and scatters as its transpose', async () => {
    const picks = fc.array(fc.integer({ min: -1, max: 4 }), { minLength: 1 });
    const property = fc.asyncProperty(shapesWithAxis, picks, async ([shape, axis], rows) => {
      const { x, at } = sample(shape);
      const indices = device.tensor(rows, [rows.length], 'i32');
      const y = gather(x, indices, axis);
      await expectTensor(y, shape.with(axis, rows.length), (place) => {
        const row = rows[place[axis]];
        return row >= 0 && row < shape[axis] ? at(place.with(axis, row)) : 0;
      });
      await expectTranspose(x, y, (gradient) => scatterAdd(gradient, indices, shape[axis], axis));
    });
    await fc.assert(property, seeded);
  });

  it('unfolds padded windows, and folds as its transpose', async () => {
    const images = device.tensor([1, 2, 3, 4, 5, 6], [1, 3, 2]);
    const window = { window: [2], stride: [2], padding: [1] };
    const patches = unfold(images, window, device.tensor([9]));
    expect([patches.shape, await numbersIn(patches)]).toEqual([
      [1, 2, 4],
      [9, 9, 1, 2, 3, 4, 5, 6],
    ]);

    const { x } = sample([2, 5, 4, 3]);
    const plane = { window: [3, 2], stride: [2, 1], padding: [1, 0] };
    await expectTranspose(x, unfold(x, plane), (gradient) => fold(gradient, x.shape, plane));
  });
});

describe('along an axis', () => {
  it('takes running sums', async () => {
    const property = fc.asyncProperty(shapesWithAxis, async ([shape, axis]) => {
      const { x, at } = sample(shape);
      const sumTo = (place: number[]): number =>
        at(place) + (place[axis] > 0 ? sumTo(place.with(axis, place[axis] - 1)) : 0);
      await expectTensor(cumsum(x, axis), shape, sumTo);
    });
    await fc.assert(property, seeded);
  });

  it.each([4096, 4097, 50_001])('counts up to %i', async (length) => {
    const values = await numbersIn(arange(device, length));
    expect([values.length, values.findIndex((value, index) => value !== index)]).toEqual([
      length,
      -1,
    ]);
  });

  it('transforms each block, and back again', async () => {
    const x = arange(device, 8).reshape([8, 1]);
    const y = hadamard(x, { axis: 0, block: 4 });
    expect(await numbersIn(y)).toEqual([3, -1, -2, 0, 11, -1, -2, 0]);
    expect(await numbersIn(hadamard(y, { axis: 0, block: 4 }))).toEqual(await numbersIn(x));
  });

  it('sorts from NaN downwards, and keeps the order of equals', async () => {
    expect(await numbersIn(sortDescending(device.tensor([-0, 2, NaN, 0, -1, 2])))).toEqual([
      2, 1, 5, 0, 3, 4,
    ]);
  });
});

it.each<[string, (x: Tensor) => unknown]>([
  ['does not name each axis', (x) => permute(x, [0, 0])],
  ['the end of a slice', (x) => slice(x, 1, 2, 2)],
  ['[2, 3] has no axis -3', (x) => slice(x, -3, 0, 1)],
  ['may differ only along axis 0', (x) => concat([x, device.zeros([2, 2])], 0)],
  ['nothing to join', () => concat([], 0)],
  [
    'the start of a paste must be a whole number from 0 to 1',
    (x) => paste(x, device.zeros([1, 3]), 0, 2),
  ],
  ['must hold 6 i32 elements', (x) => gather(x, x)],
  [
    'the window must be',
    (x) => unfold(x.reshape([1, 2, 3]), { window: [3], stride: [1], padding: [0] }),
  ],
  ['needs a power of two', (x) => hadamard(x)],
  ['no whole blocks of 2', (x) => hadamard(x, { block: 2 })],
])('a mistaken move says: %s', (message, mistake) => {
  expect(() => mistake(device.zeros([2, 3]))).toThrow(message);
});
