import { compute, dequantize, lazy, matmul, quantize, reduce } from '@lowbit/core';
import { Initializer } from '@lowbit/nn';
import fc from 'fast-check';
import { expect, test, vi } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import {
  buildGraph,
  DeviceGraph,
  GraphNetwork,
  type NetworkKind,
  spmm,
  TopGq,
  type TopGqOptions,
} from '../src/index.ts';
import {
  aggregateCodes,
  combineInSteps,
  inSteps,
  quantizeEdges,
} from '../src/topgq/aggregation.ts';
import { Groups } from '../src/topgq/groups.ts';
import { entriesOf, keyOf, nodeIndices } from '../src/topgq/indices.ts';
import { absorbed } from '../src/topgq/inference.ts';
import { distance, normal, randomGraph, valuesOf } from './support.ts';

const device = await testDevice();
const [graph, x] = [randomGraph(device, 300), normal(device, [300, 12], 1)];
const network = (kind: NetworkKind = 'gcn') =>
  new GraphNetwork(new Initializer(device), graph, {
    kind,
    sizes: [12, 16, 5],
    bias: true,
    dropout: 0.5,
  });
const near = (values: number[], digits = 3) => values.map((value) => expect.closeTo(value, digits));
const path = new DeviceGraph(device, buildGraph({ nodes: 3, sources: [0, 1], targets: [1, 2] }));

test('a worked example on a path of three nodes', async () => {
  expect([...nodeIndices.toppin(path.host)].flatMap(entriesOf)).toEqual(
    near([2, 5 / 12, 3, 4 / 9, 2, 5 / 12], 5),
  );
  const [nodeScales, steps] = [device.tensor([8, 0.5, 1], [3, 1]), device.tensor([1 / 7, 1 / 7])];
  const z = device.tensor([8, -3, 0.5, 0.2, -0.3, 1], [3, 2]);
  const codes = compute(inSteps(lazy(z), steps, 4, nodeScales), 'i4');
  const edges = quantizeEdges(path, absorbed(path, lazy(1), 1, nodeScales), 4);
  expect(await valuesOf(codes)).toEqual([7, -3, 7, 3, -2, 7]);
  expect(await valuesOf(edges.codes)).toEqual([15, 1, 15, 1, 2, 8, 15]);
  expect(await valuesOf(aggregateCodes(path, edges, codes, steps))).toEqual(
    near([8.533, -3.2, 8.229, -2.133, 0.248, 1.229]),
  );
});

test('the centralities of that path', () => {
  const of = (index: keyof typeof nodeIndices) =>
    [...nodeIndices[index](path.host)].map((key) => entriesOf(key)[1]);
  expect(of('betweenness')).toEqual(near([0, 1, 0]));
  expect(of('closeness')).toEqual(near([2 / 3, 1, 2 / 3]));
  expect(of('katz')[1]).toBeGreaterThan(of('katz')[0]);
});

test('integer products equal float products of the decoded values', async () => {
  const model = new GraphNetwork(new Initializer(device), graph, { kind: 'gcn', sizes: [12, 6] });
  const quantized = (await TopGq.calibrate(model, x, { bits: 4, mode: 'column' })).on(graph);
  const weights = dequantize(
    quantize(model.weights[0][0].value, { kind: 'symmetric', bits: 4, per: 'row' }),
  );
  const z = matmul(dequantize(quantized.encode(x)), weights);
  const { scales } = quantize(matmul(x, model.weights[0][0].value), {
    kind: 'symmetric',
    bits: 4,
    per: 'column',
  });
  const decoded = compute(inSteps(lazy(z), scales, 4).round().mul(scales));
  const edges = quantizeEdges(graph, absorbed(graph, lazy(1), 1, graph.factors('gcn').inner), 4);
  const rowScales = compute(lazy(edges.scales).mul(graph.factors('gcn').outer ?? 1));
  const expected = spmm(graph.adjacency('into'), decoded, {
    weights: compute(edges.codes),
    rowScales,
  });
  expect(await distance(quantized.predict(x), expected)).toBeLessThan(1e-5);
});

test.each([4, 8] as const)(
  'slabs of a product give the %i-bit codes of the whole',
  async (bits) => {
    const left = quantize(normal(device, [4101, 5], 2), { kind: 'affine', bits, per: 'row' });
    const right = quantize(normal(device, [1025, 5], 3), { kind: 'symmetric', bits, per: 'row' });
    // Powers of two round alike wherever they are applied.
    const powers = (shape: number[]) =>
      compute(
        lazy(normal(device, shape, 4))
          .greater(0)
          .add(1)
          .div(4),
      );
    const [steps, nodeScales] = [powers([1025]), powers([4101, 1])];
    const whole = compute(inSteps(lazy(matmul(left, right)), steps, bits, nodeScales), `i${bits}`);
    const slabs = combineInSteps(left, right, steps, bits, nodeScales);
    expect(await reduce('max', lazy(slabs).sub(whole).abs()).read()).toEqual(Float32Array.of(0));
  },
);

test('features of several slabs are all encoded and checked', async () => {
  const [large, features] = [randomGraph(device, 2100), normal(device, [2100, 1024], 5)];
  const model = new GraphNetwork(new Initializer(device), large, { kind: 'gcn', sizes: [1024, 3] });
  const quantized = (await TopGq.calibrate(model, features)).on(large);
  expect(await distance(dequantize(quantized.encode(features)), features)).toBeLessThan(0.01);
  const values = await features.read();
  for (const index of [0, values.length - 1]) {
    const damaged = device.tensor(values.with(index, NaN), features.shape);
    expect((await quantized.predict(damaged).read()).every(Number.isNaN)).toBe(true);
  }
});

const variants: TopGqOptions[] = [
  {},
  { mode: 'dual' },
  { ranges: 'tensor' },
  { ranges: 'run-time' },
  { index: 'katz' },
  { kinds: new Int32Array(300).map((_, node) => node % 3) },
];

test.each(['gcn', 'gat', 'sage', 'gin'] as const)(
  '%s stays near f32, on unseen nodes too',
  async (kind) => {
    const model = network(kind);
    const exact = model.predict(x);
    for (const options of variants) {
      const quantized = (await TopGq.calibrate(model, x, options)).on(graph, options.kinds);
      expect(quantized.unseenNodes).toBe(0);
      expect(await distance(quantized.predict(x), exact)).toBeLessThan(0.08);
    }
    const narrow = (await TopGq.calibrate(model, x, { bits: 4 })).on(graph);
    expect(await distance(narrow.predict(x), exact)).toBeLessThan(0.5);
    const topgq = await TopGq.calibrate(model, x);
    model.graph = randomGraph(device, 300, 7);
    const unseen = topgq.on(model.graph);
    expect(unseen.unseenNodes).toBeGreaterThan(200);
    expect(await distance(unseen.predict(x), model.predict(x))).toBeLessThan(0.5);
  },
);

test('the nearest groups are those of a full search', () => {
  const key = fc
    .tuple(fc.integer({ min: 1, max: 9 }), fc.integer({ min: 1, max: 997 }))
    .map(([d, f]) => keyOf(d, f / 997));
  const property = fc.property(
    fc.uniqueArray(key, { minLength: 2, maxLength: 40, size: 'max' }),
    ([query, ...known]) => {
      const keys = Float64Array.from(known).sort();
      const logs = [query, ...keys].map((each) => entriesOf(each).map(Math.log));
      const units = [0, 1].map((axis) => {
        const mean = (f: (value: number) => number) =>
          logs.slice(1).reduce((sum, log) => sum + f(log[axis]), 0) / keys.length;
        const centre = mean(Number);
        const spread = Math.sqrt(mean((value) => (value - centre) ** 2));
        return spread > 1e-9 ? spread : 1;
      });
      const closeness = logs
        .slice(1)
        .map(
          (log) =>
            1 / Math.hypot(...log.map((value, axis) => (value - logs[0][axis]) / units[axis])),
        );
      const best = closeness.sort((a, b) => b - a).slice(0, 3);
      const total = best.reduce((a, b) => a + b);
      const { weights } = new Groups(keys).blend(Float64Array.of(query));
      expect([...weights].slice(0, best.length)).toEqual(
        near(
          best.map((each) => each / total),
          5,
        ),
      );
    },
  );
  fc.assert(property, { seed: 1 });
});

test('inference measures no range, and hides no NaN', async () => {
  const model = network();
  const quantized = (await TopGq.calibrate(model, x)).on(graph);
  const run = vi.spyOn(device, 'run');
  quantized.predict(x);
  expect(JSON.stringify(run.mock.calls.map(([spec]) => spec))).not.toMatch(
    /"op":"quantize"|"kind":"m(in|ax)"/,
  );
  run.mockRestore();
  expect(await quantized.lostEdgeShares()).toEqual([0, 0]);
  const damaged = device.tensor((await x.read()).with(5, Infinity), x.shape);
  expect((await quantized.predict(damaged).read()).every(Number.isNaN)).toBe(true);
  await expect(TopGq.calibrate(model, damaged)).rejects.toThrow('NaN or infinity');
  const zeros = device.zeros(x.shape);
  expect(
    new Set(await (await TopGq.calibrate(model, zeros)).on(graph).predict(zeros).read()),
  ).toEqual(new Set([0]));
});
