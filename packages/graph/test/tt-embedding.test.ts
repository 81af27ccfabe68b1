import { elementCount, normalValues } from '@lowbit/core';
import { backward, Initializer, mean, meanSquaredError, mul, Trainer } from '@lowbit/nn';
import fc from 'fast-check';
import { Matrix } from 'ml-matrix';
import { expect, test } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import {
  buildGraph,
  coreShapes,
  partitionOrder,
  TtEmbedding,
  type TtOptions,
} from '../src/index.ts';
import { bisect } from '../src/tt-embedding/bisect.ts';
import { decompose } from '../src/tt-embedding/initializers.ts';
import type { CoreShape } from '../src/tt-embedding/shape.ts';
import { normal, randomGraph, valuesOf } from './support.ts';

const device = await testDevice();
const embedding = (options: TtOptions) => new TtEmbedding(new Initializer(device), options);
const whole = async (table: TtEmbedding) =>
  Matrix.from1DArray(table.nodes, table.dim, await table.read([...Array(table.nodes).keys()]));

/** The table by its definition, in f64. */
function contract(cores: ArrayLike<number>[], shapes: CoreShape[]): Matrix {
  const [rows, cols] = [0, 2].map((axis) => elementCount(shapes.map((shape) => shape[axis])));
  const entry = (k: number, i: number, j: number, after: number): number => {
    if (k < 0) return 1;
    const [m, befores, n, afters] = shapes[k];
    let sum = 0;
    for (let r = 0; r < befores; r++) {
      sum +=
        entry(k - 1, Math.floor(i / m), Math.floor(j / n), r) *
        cores[k][(((i % m) * befores + r) * n + (j % n)) * afters + after];
    }
    return sum;
  };
  const table = new Matrix(rows, cols);
  return table.apply((i, j) => table.set(i, j, entry(shapes.length - 1, i, j, 0)));
}

test('a worked example', async () => {
  const table = embedding({
    nodes: 48,
    dim: 4,
    rank: 2,
    rowFactors: [3, 4, 4],
    colFactors: [2, 2, 1],
  });
  const slices = [
    [1, 2, 0, -1],
    [1, 0, 2, 1, -1, 1, 0, 3],
    [2, 1],
  ];
  table.cores.forEach(({ value }, k) => {
    const values = new Float32Array(value.length);
    values.set(slices[k], [2, 3, 2][k] * slices[k].length);
    value.write(values);
  });
  expect([...(await table.read([46]))]).toEqual([0, 11, 1, -3]);
  const { gradients } = backward(device, () => mul(mean(table.lookup([46])), 4));
  expect(await valuesOf(gradients.get(table.cores[2]) ?? device.zeros([1]))).toEqual([
    0, 0, 0, 0, 2, 5, 0, 0,
  ]);
  expect(await table.read([])).toHaveLength(0);
  expect(() => table.lookup([48])).toThrow('from 0 to 47');
});

test.each(['ortho-core', 'gaussian', 'decomp-ortho'] as const)(
  'lookup is the full contraction: %s',
  async (initializer) => {
    const options = {
      nodes: 72,
      dim: 16,
      rank: 3,
      rowFactors: [2, 2, 3, 6],
      colFactors: [2, 2, 2, 2],
      initializer,
    };
    const table = embedding(options);
    const exact = contract(
      await Promise.all(table.cores.map(({ value }) => value.read())),
      coreShapes(options),
    );
    expect((await whole(table)).sub(exact).norm()).toBeLessThan(1e-5 * exact.norm());
  },
);

test('ortho-core gives orthonormal columns, or names the largest rank that can', async () => {
  const options = { nodes: 3200, dim: 64, rowFactors: [10, 10, 32] };
  const table = await whole(embedding(options));
  expect(table.transpose().mmul(table).sub(Matrix.eye(64)).abs().max()).toBeLessThan(1e-5);
  expect(() => embedding({ ...options, nodes: 2708, rowFactors: [14, 14, 14] })).toThrow(
    /rank of at most 3.*decomp-ortho/,
  );
});

test('TT-SVD recovers a table of its rank, and otherwise loses what it discards', () => {
  const shapes = coreShapes({ nodes: 210, dim: 27, rowFactors: [5, 6, 7] });
  const low = contract(
    shapes.map((shape, seed) => normalValues(elementCount(shape), { seed })),
    shapes,
  );
  expect(contract(decompose(low, shapes).cores, shapes).sub(low).norm()).toBeLessThan(
    1e-10 * low.norm(),
  );
  const full = Matrix.from1DArray(210, 27, normalValues(210 * 27, { seed: 5 }));
  const { cores, discarded } = decompose(full, shapes);
  expect(contract(cores, shapes).sub(full).norm() ** 2 / discarded).toBeCloseTo(1, 9);
});

test.each([
  [{ nodes: 169_343, dim: 128, rank: 16, rowFactors: [55, 55, 56] }, 66_944],
  [
    { nodes: 2_449_029, dim: 100, rank: 16, rowFactors: [125, 140, 140], colFactors: [4, 5, 5] },
    198_400,
  ],
  [{ nodes: 111_059_956, dim: 128, rank: 16, rowFactors: [480, 500, 500] }, 605_440],
  [{ nodes: 2708, dim: 64 }, 3648],
])('the parameters of %j', (options, count) => {
  expect(coreShapes(options).reduce((sum, shape) => sum + elementCount(shape), 0)).toBe(count);
});

test('an order is a permutation that lookup applies', async () => {
  const { host } = randomGraph(device, 200);
  const options = { nodes: 200, dim: 8, rank: 2, rowFactors: [5, 5, 8] };
  for (const shuffleLevel of [undefined, 1, 2] as const) {
    const order = partitionOrder(host, options.rowFactors, { shuffleLevel });
    expect(await embedding({ ...options, order }).read([7])).toEqual(
      await embedding(options).read([order[7]]),
    );
  }
});

test('a bisection has exactly the size asked for, on any graph', () => {
  const node = fc.nat(99);
  const edges = fc.array(fc.tuple(node, fc.oneof(node, fc.constant(0))), {
    maxLength: 300,
    size: 'max',
  });
  const property = fc.property(edges, fc.integer({ min: 1, max: 99 }), (pairs, size) => {
    const [sources, targets] = [0, 1].map((end) => pairs.map((pair) => pair[end]));
    const sides = bisect(buildGraph({ nodes: 100, sources, targets }), size);
    expect(sides.filter((side) => side === 0)).toHaveLength(size);
  });
  fc.assert(property, { seed: 1, numRuns: 50 });
});

test('the order finds planted communities, in a directed graph too', () => {
  const [nodes, count] = [256, 16];
  // Node v is of community v % 16. It points to three of its own, and one in eight to another.
  const pairs = [...Array(nodes).keys()].flatMap((v) =>
    [count, 2 * count, 5 * count, ...(v % 136 < count ? [1] : [])].map((step) => [
      v,
      (v + step) % nodes,
    ]),
  );
  const [sources, targets] = [0, 1].map((end) => pairs.map((pair) => pair[end]));
  const order = partitionOrder(
    buildGraph({ nodes, sources, targets }, { undirected: false }),
    [4, 4, 16],
  );
  const slices = [...order].map((row) => Math.floor(row / 16));
  expect(slices).toEqual(slices.map((_, v) => slices[v % count]));
});

test('a table of 100 million nodes learns', async () => {
  const table = embedding({ nodes: 1e8, dim: 128 });
  const [ids, target] = [[0, 2 ** 24 + 1, 1e8 - 1], normal(device, [3, 128], 1)];
  const trainer = new Trainer(table, 'adamw-f32', { lr: 0.03 });
  const losses = [];
  for (let step = 0; step < 80; step++) {
    await trainer.step(() => meanSquaredError(table.lookup(ids), target));
    losses.push(await trainer.takeLoss());
  }
  expect(losses[79]).toBeLessThan(losses[0] / 10);
  expect(table.compression).toBeGreaterThan(50_000);
});
