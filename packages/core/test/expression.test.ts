import { reference } from '@lowbit/reference';
import fc from 'fast-check';
import { assert, beforeEach, describe, expect, it } from 'vitest';
import {
  assign,
  compute,
  computeAll,
  Device,
  type Expression,
  lazy,
  reduce,
  reduceAll,
  type Tensor,
  uniform,
  uniformValues,
} from '../src/index.ts';
import { coordinatesOf, indexOf, numbersIn, seeded, shapes, smallIntegers } from './arrays.ts';

let device: Device;
beforeEach(async () => {
  device = await Device.open(reference);
});

type Rule<T> = (a: T, b: T, c: T) => T;

/** Each method beside its meaning. All keep small whole numbers exact. */
const rules: [Rule<Expression>, Rule<number>][] = [
  [(a, b) => a.add(b), (a, b) => a + b],
  [(a, b) => a.sub(b), (a, b) => a - b],
  [(a, b, c) => a.sign().mulAdd(b, c), (a, b, c) => Math.sign(a) * b + c],
  [(a, b) => a.min(b), (a, b) => Math.min(a, b)],
  [(a, b) => a.max(b).abs(), (a, b) => Math.abs(Math.max(a, b))],
  [(a) => a.clamp(-2, 3).square(), (a) => Math.min(Math.max(a, -2), 3) ** 2],
  [(a, b) => a.greater(b), (a, b) => Number(a > b)],
  [(a, b) => a.lessEqual(b), (a, b) => Number(a <= b)],
  [(a, b, c) => a.select(b, c), (a, b, c) => (a === 0 ? c : b)],
];

/** Each step applies a rule to any earlier values, so that values are shared and outlive others. */
const recipes = fc.array(fc.tuple(fc.nat(rules.length - 1), fc.nat(), fc.nat(), fc.nat()), {
  minLength: 1,
  maxLength: 7,
});

function follow<T>(recipe: number[][], leaves: T[], ruleOf: (index: number) => Rule<T>): T[] {
  const values = [...leaves];
  for (const [rule, ...picks] of recipe) {
    const [a, b, c] = picks.map((pick) => values[pick % values.length]);
    values.push(ruleOf(rule)(a, b, c));
  }
  return values.slice(-2);
}

describe('compute', () => {
  it('agrees with plain arithmetic on any expression of broadcast tensors', async () => {
    const lacking = fc.array(fc.nat(15), { minLength: 2, maxLength: 2 });
    const property = fc.asyncProperty(
      shapes,
      lacking,
      recipes,
      fc.nat(9),
      async (shape, masks, recipe, number) => {
        const inputShapes = [0, ...masks].map((mask) =>
          shape.map((size, axis) => ((mask >> axis) & 1 ? 1 : size)),
        );
        const inputs = inputShapes.map((sizes, seed) => smallIntegers(sizes, seed));
        const tensors = inputs.map((values, i) =>
          device.tensor(values, inputShapes[i], (['f32', 'i4', 'bf16'] as const)[i]),
        );
        const roots = follow(recipe, [...tensors, number].map(lazy), (rule) => rules[rule][0]);
        const results = computeAll([...roots, tensors[0]].map((root) => [root, 'f32']));
        const expected = coordinatesOf(shape).map((place) => {
          const leaves = inputs.map((values, i) => values[indexOf(place, inputShapes[i])]);
          return follow(recipe, [...leaves, number], (rule) => rules[rule][1]);
        });
        for (const i of [0, 1]) {
          expect(results[i].shape).toEqual(shape);
          expect(await numbersIn(results[i])).toEqual(expected.map((pair) => pair[i] + 0));
        }
      },
    );
    await fc.assert(property, seeded);
  });

  it('prepares one kernel for calls that differ only in their numbers and tensors', async () => {
    const driver = await reference.open({});
    let prepared = 0;
    const { map: prepare } = driver.kernels;
    assert(prepare);
    const map: typeof prepare = (spec) => {
      prepared++;
      return prepare(spec);
    };
    const counting = await Device.open({
      name: 'counting',
      open: async () => ({ ...driver, kernels: { map } }),
    });
    for (const factor of [0, 1, 2.5]) {
      expect(await numbersIn(compute(lazy(counting.tensor([factor, 2])).mul(factor)))).toEqual([
        factor ** 2,
        2 * factor,
      ]);
    }
    expect(prepared).toBe(1);
  });

  it('reads every tensor as it was before any output is written', async () => {
    const [a, b] = [device.tensor([1, 2]), device.tensor([3, 4], [2], 'i4')];
    computeAll([
      [lazy(b).mul(2), a],
      [a.reshape([2]), b],
    ]);
    expect([await numbersIn(a), await numbersIn(b)]).toEqual([
      [6, 8],
      [1, 2],
    ]);
  });

  it('rounds integers to even and saturates them', async () => {
    expect(await numbersIn(compute(device.tensor([0.5, 1.5, -2.5, 99, -99]), 'i4'))).toEqual([
      0, 2, -2, 7, -8,
    ]);
  });

  it('draws a random number for each element of the result, from each source', async () => {
    const [first, second] = [{ seed: 1 }, { seed: 1, step: 1 }];
    const [a, b] = computeAll([
      [uniform(first), device.zeros([2, 3])],
      [uniform(second), 'f32'],
    ]);
    expect([await a.read(), await b.read()]).toEqual([
      uniformValues(6, first),
      uniformValues(6, second),
    ]);
  });

  it('gives 0 as the reciprocal of a scale of 0', async () => {
    expect(await numbersIn(compute(lazy(device.tensor([0, 1e-40, -4])).inverseOrZero()))).toEqual([
      0, 0, -0.25,
    ]);
  });
});

describe('reduce', () => {
  it('agrees with plain arithmetic over any set of axes', async () => {
    const property = fc.asyncProperty(shapes, fc.nat(15), async (shape, mask) => {
      const axes = [...shape.keys()].filter((axis) => (mask >> axis) & 1);
      const kept = shape.map((size, axis) => (axes.includes(axis) ? 1 : size));
      const values = smallIntegers(shape, mask);
      const groups = coordinatesOf(kept).map((): number[] => []);
      for (const [i, place] of coordinatesOf(shape).entries())
        groups[indexOf(place, kept)].push(values[i]);
      const x = device.tensor(values, shape);
      const fromEnd = axes.map((axis) => axis - shape.length);
      const [sum, max, min] = reduceAll(
        [
          ['sum', lazy(x).square()],
          ['max', x],
          ['min', x],
        ],
        fromEnd,
      );
      expect(sum.shape).toEqual(kept);
      expect(await numbersIn(sum)).toEqual(
        groups.map((group) => group.reduce((total, value) => total + value ** 2, 0)),
      );
      expect(await numbersIn(max)).toEqual(groups.map((group) => Math.max(...group)));
      expect(await numbersIn(min)).toEqual(groups.map((group) => Math.min(...group)));
    });
    await fc.assert(property, seeded);
  });

  it('takes all axes by default, and keeps no partial result', async () => {
    const x = device.tensor([1, 2, 3, 4, 5, 6, 7, 8], [2, 2, 2]);
    expect(await numbersIn(reduce('sum', x))).toEqual([36]);
    expect(await numbersIn(reduce('sum', x, [0, 2]))).toEqual([14, 22]);
    expect(device.memory().liveBytes).toBe(4 * (8 + 1 + 2));
  });
});

describe('a mistake in an expression', () => {
  const times = <T>(length: number, make: (index: number) => T) =>
    Array.from({ length }, (_, i) => make(i));
  const sumOf = (terms: Expression[]) => terms.reduce((sum, term) => sum.add(term));
  const sumFromRight = (terms: Expression[]) => terms.reduceRight((sum, term) => term.add(sum));

  it.each<[string, (x: Tensor) => unknown]>([
    ['the shapes [2, 3] and [2] do not broadcast', (x) => lazy(x).add(device.zeros([2]))],
    ['finite as an f32, not -Infinity', (x) => lazy(x).max(-Infinity)],
    ['finite as an f32, not undefined', (x) => lazy(x).add(undefined as never)],
    ['needs a tensor, to know its device', () => compute(lazy(1).add(2))],
    ['f32 [3] cannot hold a result of [2, 3]', (x) => assign(device.zeros([3]), x)],
    [
      'overwritten only once',
      (x) =>
        computeAll([
          [1, x],
          [2, x],
        ]),
    ],
    ['must not share memory', (x) => assign(x, x.reshape([1, 2, 3]))],
    ['the number of outputs', () => computeAll([])],
    ['dtype must be one of', (x) => compute(x, 'f64' as never)],
    ['[2, 3] has no axis 2', (x) => reduce('sum', x, [2])],
    ['axes of a reduction are a list', (x) => reduce('sum', x, 1 as never)],
    ['a reduction must be one of', (x) => reduce('mean' as never, x, [])],
    ['at most 48 operations', (x) => compute(sumOf(times(100_000, () => lazy(x))))],
    ['at most 16 numbers', (x) => compute(sumOf(times(17, lazy)).add(x))],
    ['at most 7 tensors', () => compute(sumOf(times(8, () => lazy(device.zeros([1])))))],
    ['at most 7 tensors', () => compute(sumOf(times(7, () => lazy(device.zeros([1])))))],
    ['at most 8 values at once', (x) => compute(sumFromRight(times(9, () => lazy(x).abs())))],
    ['at most 2 sources of random', (x) => assign(x, sumOf(times(3, (seed) => uniform({ seed }))))],
  ])('says: %s', (message, mistake) => {
    expect(() => mistake(device.zeros([2, 3]))).toThrow(message);
  });
});
