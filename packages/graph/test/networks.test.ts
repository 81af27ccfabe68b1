import { compute, lazy, matmul, quantize, reduce, type Tensor } from '@lowbit/core';
import {
  backward,
  crossEntropy,
  Initializer,
  meanSquaredError,
  type Module,
  Trainer,
  type Variable,
} from '@lowbit/nn';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import { Engine } from '../src/engine.ts';
import { neighboursOf } from '../src/graph.ts';
import {
  buildGraph,
  DeviceGraph,
  fasterPerHead,
  fetchRows,
  quantizingMatmul,
  GraphNetwork,
  linkLoss,
  meanOfGraphs,
  type NetworkOptions,
  sampleNeighbours,
  spmm,
  stepReplicas,
  TtEmbedding,
} from '../src/index.ts';
import { quantizePerTensor, Tango } from '../src/tango/tango.ts';
import { quantizationError } from '../src/tango/tuning.ts';
import { distance, normal, randomGraph, valuesOf } from './support.ts';

const [device, other] = [await testDevice(), await testDevice()];
const graph = randomGraph(device, 40, 0, false);
const x = normal(device, [40, 6], 1);
const labels = device.tensor(
  new Int32Array(40).map((_, node) => node % 3),
  [40],
  'i32',
);
const network = (options: Partial<NetworkOptions>) =>
  new GraphNetwork(new Initializer(device), graph, {
    kind: 'gcn',
    sizes: [6, 8, 3],
    heads: 2,
    ...options,
  });

/** Along one random direction for each parameter. */
async function expectGradients(model: Module, loss: () => Variable) {
  for (const [{ value }, gradient] of backward(device, loss).gradients) {
    const [start, direction] = [await value.read(), normal(device, [...value.shape], 9)];
    const steps = await direction.read();
    const at = async (step: number) => {
      value.write(start.map((weight, i) => weight + step * steps[i]));
      return (await loss().value.read())[0];
    };
    const slope = ((await at(5e-4)) - (await at(-5e-4))) / 1e-3;
    const [expected] = await reduce('sum', lazy(gradient).mul(direction)).read();
    value.write(start);
    expect(Math.abs(slope - expected)).toBeLessThan(0.03 * Math.abs(expected) + 2e-3);
  }
  expect(backward(device, loss).gradients.size).toBe(model.parameters().size);
}

test('a graph has each edge once, in order, whatever the list', () => {
  const node = fc.nat(7);
  const property = fc.property(fc.array(fc.tuple(node, node)), (edges) => {
    const built = buildGraph({
      nodes: 8,
      sources: edges.map(([u]) => u),
      targets: edges.map(([, v]) => v),
    });
    for (let v = 0; v < 8; v++) {
      const expected = new Set([v, ...edges.filter((edge) => edge.includes(v)).flat()]);
      expect([...neighboursOf(built, v)]).toEqual([...expected].sort());
    }
  });
  fc.assert(property, { seed: 1 });
  expect(() => buildGraph({ nodes: 2, sources: [0], targets: [2] })).toThrow(
    'edge 0 joins 0 and 2',
  );
});

describe.each(['gcn', 'gat', 'sage', 'gin'] as const)('%s', (kind) => {
  test('gradients match finite differences', async () => {
    const model = network({ kind, bias: true });
    await expectGradients(model, () => crossEntropy(model.forward(x), labels));
  });

  test("TANGO's gradient is near the float one, and a step leaves nothing behind", async () => {
    const [exact, rounded] = [undefined, {}].map((tango) => {
      const model = network({ kind, tango });
      const { gradients } = backward(device, () => crossEntropy(model.forward(x), labels));
      const { liveBytes } = device.memory();
      device.scope(() => void backward(device, () => crossEntropy(model.forward(x), labels)));
      expect(device.memory().liveBytes).toBe(liveBytes);
      return gradients.get(model.weights[0][0]) as Tensor;
    });
    expect(await distance(rounded, exact)).toBeGreaterThan(1e-3);
    expect(await distance(rounded, exact)).toBeLessThan(0.25);
  });
});

describe('a GIN', () => {
  test('has dropout inside each layer', async () => {
    const model = network({ kind: 'gin', sizes: [6, 3], dropout: 0.5 });
    expect(await distance(model.forward(x).value, model.predict(x))).toBeGreaterThan(0.3);
  });

  test('with normalizeSums ignores the size of its sums, and has the right gradients', async () => {
    const model = network({ kind: 'gin', normalizeSums: true });
    const larger = compute(lazy(x).mul(50));
    expect(await distance(model.predict(larger), model.predict(x))).toBeLessThan(1e-4);
    await expectGradients(model, () => crossEntropy(model.forward(x), labels));
    expect(() => network({ normalizeSums: true })).toThrow('is for gin, not gcn');
  });
});

test.each(['gcn', 'sage', 'gin'] as const)(
  'a %s gives like neighbours the same output from a sample of them',
  async (kind) => {
    const pairs = new Int32Array(30 * 30).map((_, pair) => pair);
    const clique = buildGraph({
      nodes: 30,
      sources: pairs.map((pair) => pair / 30),
      targets: pairs.map((pair) => pair % 30),
    });
    const model = network({ kind });
    const firstRow = async (part: typeof clique) => {
      model.graph = new DeviceGraph(device, part);
      const alike = compute(lazy(device.zeros([part.nodes, 1])).add(normal(device, [6], 2)));
      return (await valuesOf(model.predict(alike))).slice(0, 3);
    };
    const sample = sampleNeighbours(clique, [0], [3, 3], { seed: 1 }).graph;
    const [expected, actual] = [await firstRow(clique), await firstRow(sample)];
    expect(sample.nodes).toBeLessThan(15);
    expect(actual.map((value, i) => value / expected[i])).toEqual(
      Array(3).fill(expect.closeTo(1, 4)),
    );
  },
);

test.each(['into', 'outOf'] as const)('a product %s refuses too few weights', (direction) => {
  const weights = normal(device, [graph.edges - 1, 1], 2);
  expect(() => spmm(graph.adjacency(direction), x, { weights })).toThrow(/weights/);
});

test('link, graph and tensor-train gradients match finite differences', async () => {
  const model = network({});
  const [absent, target] = [randomGraph(device, 40, 5), normal(device, [3, 3], 2)];
  await expectGradients(model, () => linkLoss(model.forward(x), graph, absent));
  await expectGradients(model, () =>
    meanSquaredError(meanOfGraphs(model.forward(x), labels, 3), target),
  );
  const table = new TtEmbedding(new Initializer(device), { nodes: 50, dim: 7, rank: 2 });
  const rows = normal(device, [4, 7], 3);
  await expectGradients(table, () => meanSquaredError(table.lookup([3, 49, 3, 20]), rows));
});

describe('TANGO', () => {
  test('a worked example', async () => {
    const values = device.tensor([0.505, -1.27, 0.004, 0.333]);
    const nearest = quantizePerTensor(values, 8);
    const drawn = { ...nearest, codes: device.tensor([51, -127, 1, 33], [4, 1], 'i8') };
    const weights = {
      ...nearest,
      codes: device.tensor([20, 127, -50, 10], [4, 1], 'i8'),
      scales: device.tensor([0.002]),
    };
    const star = buildGraph(
      { nodes: 4, sources: [0, 1, 2, 3], targets: [0, 0, 0, 0] },
      { undirected: false, selfLoops: false },
    );
    const sums = spmm(new DeviceGraph(device, star).adjacency('into'), drawn, { weights });
    expect(await valuesOf(sums)).toEqual([expect.closeTo(-0.29658, 6), 0, 0, 0]);
    expect((await quantizationError(values.reshape([4, 1]), drawn).read())[0]).toBeCloseTo(
      0.1058,
      4,
    );
    expect((await quantizationError(values, nearest).read())[0]).toBeCloseTo(0.2246, 3);
  });

  test.each([2, 4, 8])('rounding to %i bits is unbiased, with the least variance', async (bits) => {
    const draws = 20_000;
    const values = compute(
      lazy(device.zeros([draws, 1])).add(device.tensor([0.505, -1.27, 0.004, 0.333])),
    );
    const { codes, scales } = quantizePerTensor(values, bits, { seed: 1 });
    const error = lazy(codes).sub(lazy(values).div(scales));
    const means = (of: typeof error) => valuesOf(reduce('sum', of.div(draws), [0]));
    const fractions = (await means(lazy(values).div(scales))).map(
      (steps) => steps - Math.floor(steps),
    );
    expect((await reduce('max', error.abs()).read())[0]).toBeLessThan(1);
    for (const mean of await means(error))
      expect(Math.abs(mean)).toBeLessThan(2.5 / Math.sqrt(draws));
    expect(await means(error.square())).toEqual(
      fractions.map((f) => expect.closeTo(f * (1 - f), 1.7)),
    );
  });

  test('the cache quantizes three tensors for a linear layer, not six', () => {
    const init = new Initializer(device);
    const [input, weight] = [init.normal([40, 6], 1), init.normal([3, 6], 1)];
    const draws = [true, false].map((cache) => {
      const tango = new Tango({ seed: 0 }, { cache });
      backward(device, () => crossEntropy(new Engine(graph, tango).combine(input, weight), labels));
      return tango.draws;
    });
    expect(draws).toEqual([3, 6]);
  });

  test("the card's worked example, and a product that takes its scale from the one before", async () => {
    const scheme = { kind: 'symmetric', bits: 8, per: 'tensor' } as const;
    const w = {
      scheme,
      codes: device.tensor([20, 127, -50, 10], [1, 4], 'i8'),
      scales: device.tensor([0.002]),
    };
    const first = quantizingMatmul(device.tensor([0.51, -1.27, 0.01, 0.33], [1, 4]), w);
    expect(await valuesOf(first.x.codes)).toEqual([51, -127, 1, 33]);
    expect(await valuesOf(first.y)).toEqual([expect.closeTo(-0.29658, 6)]);
    expect(await valuesOf(first.largest)).toEqual([expect.closeTo(0.29658, 6)]);

    const weights = quantize(normal(device, [6, 6], 5), scheme);
    const rowScales = normal(device, [40], 6);
    const {
      y,
      largest,
      x: codes,
    } = quantizingMatmul(x, weights, { random: { seed: 1 }, rowScales });
    const unfused = compute(lazy(matmul(codes, weights)).mul(rowScales.reshape([40, 1])));
    expect(await distance(y, unfused)).toBeLessThan(1e-6);
    const [given, measured] = [{ largest }, {}].map(
      (known) => quantizingMatmul(y, weights, known).y,
    );
    expect(await valuesOf(given)).toEqual(await valuesOf(measured));
    expect(() => quantizingMatmul(x, w)).toThrow(/matrices of one width/);
  });

  test('the last layer stays in f32, but for the ablation', () => {
    const draws = [{}, { lastLayer: true }].map((tango) => {
      const options = { kind: 'gcn', sizes: [6, 3], tango } as const;
      const model = new GraphNetwork(new Initializer(device), graph, options);
      backward(device, () => crossEntropy(model.forward(x), labels));
      return model.tango?.draws;
    });
    expect(draws[0]).toBe(0);
    expect(draws[1]).toBeGreaterThanOrEqual(3);
  });

  test.each([
    [4, 3],
    [8, 3],
    [4, 8],
    [8, 4],
  ])('fused and per-head products agree at %i bits and %i heads', async (bits, heads) => {
    const [z, weights] = [
      [40, 5 * heads],
      [graph.edges, heads],
    ].map((shape) => quantizePerTensor(normal(device, shape, 4), bits));
    const [fused, split] = [false, true].map((perHead) =>
      spmm(graph.adjacency('outOf'), z, { weights, perHead }),
    );
    expect(await valuesOf(split)).toEqual(await valuesOf(fused));
    expect(await fasterPerHead(graph, 3, 15)).toBeTypeOf('boolean');
  });

  test('two devices learn from sampled subgraphs, exchange codes and stay equal', async () => {
    const features = quantize(x, { kind: 'symmetric', bits: 8, per: 'tensor' });
    const replicas = await Promise.all(
      [device, other].map(async (own, half) => {
        const seeds = Array.from({ length: 20 }, (_, i) => 2 * i + half);
        const { graph: part, ids } = sampleNeighbours(graph.host, seeds, [3, 3], { seed: half });
        const model = new GraphNetwork(new Initializer(own), new DeviceGraph(own, part), {
          kind: 'sage',
          sizes: [6, 16, 3],
          tango: {},
        });
        const input = await fetchRows(features, ids, own);
        const targets = own.tensor(
          ids.map((id, i) => (i < 20 ? id % 3 : -1)),
          [ids.length],
          'i32',
        );
        return {
          model,
          trainer: new Trainer(model, 'adamw-f32', { lr: 0.03 }),
          loss: () => crossEntropy(model.forward(input), targets),
        };
      }),
    );
    const steps = [];
    for (let step = 0; step < 40; step++) steps.push(await stepReplicas(replicas, { bits: 8 }));
    expect(steps[39].loss).toBeLessThan(steps[0].loss / 2);
    expect(steps[0].bytesSent).toBe(2 * (replicas[0].model.parameterCount + 4 * 4));
    const [first, second] = replicas.map(({ model }) => valuesOf(model.weights[0][0].value));
    expect(await first).toEqual(await second);
  });
});

test('copies of a tensor train on two devices step as one does on the whole batch', async () => {
  const replicaOf = (own: typeof device, ids: number[]) => {
    const table = new TtEmbedding(new Initializer(own), { nodes: 500, dim: 8, rank: 2 });
    const targets = ids.flatMap((id) => Array<number>(8).fill(id / 500));
    return {
      trainer: new Trainer(table, 'sgdm-f32', { lr: 0.5 }),
      loss: () => meanSquaredError(table.lookup(ids), own.tensor(targets, [ids.length, 8])),
      rows: async () => [...(await table.read([3, 499, 250]))],
    };
  };
  const halves = [replicaOf(device, [3, 499]), replicaOf(other, [3, 250])];
  const whole = replicaOf(device, [3, 499, 3, 250]);
  const start = await whole.rows();
  for (let step = 0; step < 3; step++) {
    await stepReplicas(halves);
    await whole.trainer.step(whole.loss);
  }
  const expected = (await whole.rows()).map((value) => expect.closeTo(value, 6));
  expect(start).not.toEqual(expected);
  for (const half of halves) expect(await half.rows()).toEqual(expected);
});
