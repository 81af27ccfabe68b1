// Accuracy on Cora, after 100 epochs at width 32. docs/claims.md has more networks, graphs and seeds.
import { compute, lazy, reduce, type Tensor } from '@lowbit/core';
import type { Params } from '@lowbit/core/params';
import { readGraph } from '@lowbit/io/graph-files';
import { crossEntropy, Initializer, type Module, Trainer } from '@lowbit/nn';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import { uploadIndices } from '../../graph/src/device-graph.ts';
import { neighboursOf } from '../../graph/src/graph.ts';
import {
  buildGraph,
  chooseBits,
  DeviceGraph,
  GraphNetwork,
  inducedSubgraph,
  partitionOrder,
  spmm,
  type TangoOptions,
  TopGq,
  type TopGqOptions,
  withL2,
} from '../../graph/src/index.ts';
import { aggregateCodes, inSteps, quantizeEdges } from '../../graph/src/topgq/aggregation.ts';
import { entriesOf, nodeIndices } from '../../graph/src/topgq/indices.ts';
import { absorbed } from '../../graph/src/topgq/inference.ts';
import { distance, normal } from '../../graph/test/support.ts';
import { ClassifierMetrics } from '../src/metrics.ts';
import { normalizedRows } from '../src/nodes/inputs.ts';
import { labelsAt } from '../src/nodes/splits.ts';
import { type RunResult, runTraining } from '../src/train/run.ts';

const folder = process.env.LOWBIT_TEST_DATA ?? '';
const cora = join(folder, 'data', 'cora');
const device = await testDevice();

async function load() {
  const data = await readGraph(cora);
  const { features, labels, splits } = data;
  if (!features) throw new Error('Cora has no features');
  const [whole, values, { cols }] = [buildGraph(data), normalizedRows(features), features];
  const all = new Int32Array(data.nodes).map((_, node) => node);
  /** The subgraph of `ids`, with labels at `scored`. */
  const part = (scored: Int32Array, ids = all) => {
    const [known, rows] = [labelsAt(labels, scored), new Float32Array(ids.length * cols)];
    ids.forEach((id, row) => rows.set(values.subarray(id * cols, (id + 1) * cols), row * cols));
    const graph = new DeviceGraph(device, inducedSubgraph(whole, ids).graph);
    return {
      graph,
      x: device.tensor(rows, [ids.length, cols]),
      labels: ids.map((id) => known[id]),
      classes: data.classes.length,
    };
  };
  const rest = all.filter((node) => !splits.val.includes(node) && !splits.test.includes(node));
  return {
    whole,
    all,
    standard: [part(splits.train), part(splits.test)],
    inductive: [part(rest, rest), part(splits.test, splits.test)],
  };
}

type Part = Awaited<ReturnType<typeof load>>['standard'][number];

async function fit(model: Module, x: Tensor, labels: Int32Array) {
  const [trainer, targets] = [
    new Trainer(model, 'adamw-f32', { lr: 0.01, weightDecay: 0 }),
    uploadIndices(device, labels),
  ];
  for (let epoch = 0; epoch < 100; epoch++)
    await trainer.step(() => withL2(crossEntropy(model.forward(x), targets), model, 5e-4));
}

async function trained({ graph, x, labels, classes }: Part, seed: number, tango?: TangoOptions) {
  const model = new GraphNetwork(new Initializer(device, { seed }), graph, {
    kind: 'gcn',
    sizes: [x.shape[1], 32, classes],
    dropout: 0.5,
    tango,
  });
  await fit(model, x, labels);
  return model;
}

async function accuracy(logits: Tensor, { labels }: Part) {
  const metrics = new ClassifierMetrics();
  await metrics.add(logits, labels);
  return 100 * metrics.result.valAccuracy;
}

async function meansOver(seeds: number, measure: (seed: number) => Promise<number[]>) {
  const rows: number[][] = [];
  for (let seed = 0; seed < seeds; seed++) rows.push(await measure(seed));
  return rows[0].map((_, i) => rows.reduce((sum, row) => sum + row[i], 0) / seeds);
}

const variants: TopGqOptions[] = [
  {},
  { bits: 4 },
  { bits: 4, mode: 'column' },
  { bits: 4, ranges: 'tensor' },
];

/** Checks TopGQ, and gives the accuracy in f32. */
async function expectTopGq([train, held]: Part[]) {
  const [float, int8, , int4, error, , columnError, perTensor, perTensorError] = await meansOver(
    3,
    async (seed) => {
      const model = await trained(train, seed);
      const calibrations = [];
      for (const options of variants)
        calibrations.push(await TopGq.calibrate(model, train.x, options));
      model.graph = held.graph;
      const row = [await accuracy(model.predict(held.x), held)];
      for (const calibration of calibrations) {
        const logits = calibration.on(held.graph).predict(held.x);
        const error = await distance(logits, model.predict(held.x));
        row.push(await accuracy(logits, held), error);
      }
      return row;
    },
  );
  expect(float - int8).toBeLessThanOrEqual(1);
  expect(float - int4).toBeLessThanOrEqual(3);
  expect(int4 - perTensor).toBeGreaterThanOrEqual(1);
  expect(error).toBeLessThan(columnError);
  expect(columnError).toBeLessThan(perTensorError);
  return float;
}

async function tangoAccuracy([train, held]: Part[], options: TangoOptions) {
  return (
    await meansOver(3, async (seed) => [
      await accuracy((await trained(train, seed, options)).predict(held.x), held),
    ])
  )[0];
}

/** The test accuracy of `lowbit train`. */
async function commandAccuracy(task: string, seed: number, set: Params) {
  const request = { task, seed, data: cora, set };
  const { testAccuracy = NaN } = (await runTraining(device, request)) as RunResult;
  return 100 * testAccuracy;
}

describe.skipIf(!folder)('Cora', { timeout: 300_000 }, () => {
  test('the standard split', async () => {
    const { standard } = await load();
    const [float, tango] = [await expectTopGq(standard), await tangoAccuracy(standard, {})];
    expect(Math.min(float, tango)).toBeGreaterThanOrEqual(80);
    expect(float - tango).toBeLessThanOrEqual(1);
    const [{ graph, x }] = standard;
    const chosen = await chooseBits(
      new GraphNetwork(new Initializer(device), graph, {
        kind: 'gcn',
        sizes: [x.shape[1], 128, 7],
      }),
      x,
    );
    expect(Math.abs(chosen.bits - 5)).toBeLessThanOrEqual(1);
    expect(Object.values(chosen.errors)).toEqual(
      Object.values(chosen.errors).sort((a, b) => b - a),
    );
  });

  test('TopGQ on unseen nodes', async () => {
    await expectTopGq((await load()).inductive);
  });

  test('4-bit training needs stochastic rounding', async () => {
    const { standard } = await load();
    const stochastic = await tangoAccuracy(standard, { bits: 4 });
    expect(stochastic).toBeGreaterThanOrEqual(79);
    expect(
      stochastic - (await tangoAccuracy(standard, { bits: 4, rounding: 'nearest' })),
    ).toBeGreaterThanOrEqual(10);
  });

  test('TopPIN predicts variances, and absorption halves the error of uneven rows', async () => {
    const [{ graph }] = (await load()).standard;
    const [into, { inner, outer }] = [graph.adjacency('into'), graph.factors('gcn')];
    const gcn = (z: Tensor) =>
      spmm(into, z, { weights: graph.columnFactors('gcn', 'into'), rowScales: outer });
    const [wide, keys] = [normal(device, [graph.nodes, 512], 1), nodeIndices.toppin(graph.host)];
    for (const [entry, sums] of [spmm(into, wide), gcn(wide)].entries()) {
      const variances = await reduce('sum', lazy(sums).square().div(512), [1]).read();
      expect(
        keys.reduce(
          (sum, key, node) => sum + Math.abs(variances[node] / entriesOf(key)[entry] - 1),
          0,
        ) / graph.nodes,
      ).toBeLessThan(0.07);
    }
    const z = compute(
      lazy(normal(device, [graph.nodes, 1], 2))
        .exp()
        .mul(normal(device, [graph.nodes, 64], 3)),
    );
    const errorWith = (scales?: Tensor) => {
      const steps = reduce(
        'max',
        lazy(z)
          .abs()
          .div(scales ?? 1)
          .div(7),
        [0],
      );
      const edges = quantizeEdges(
        graph,
        absorbed(graph, lazy(1), 1, compute(lazy(inner ?? 1).mul(scales ?? 1))),
        4,
      );
      const sums = aggregateCodes(
        graph,
        edges,
        compute(inSteps(lazy(z), steps, 4, scales), 'i4'),
        steps,
      );
      return distance(compute(lazy(sums).mul(outer ?? 1)), gcn(z));
    };
    expect(await errorWith(reduce('max', lazy(z).abs(), [1]))).toBeLessThan(
      (await errorWith()) / 2,
    );
  });

  test('a GIN learns on unseen nodes', async () => {
    const set = {
      split: 'full',
      inductive: true,
      normalizeSums: true,
      normalize: false,
      inputDropout: 0.5,
      lr: 0.01,
    };
    expect(await commandAccuracy('gin', 0, set)).toBeGreaterThanOrEqual(76);
  });

  test('the partition keeps about as many edges inside a slice as METIS, which keeps 72%', async () => {
    const { whole, all } = await load();
    const order = partitionOrder(whole, [10, 9, 32]);
    const inside = all.reduce(
      (sum, v) =>
        sum +
        neighboursOf(whole, v).filter((u) => u !== v && order[u] >> 5 === order[v] >> 5).length,
      0,
    );
    expect(inside / (whole.columns.length - whole.nodes)).toBeGreaterThanOrEqual(0.7);
  });

  const withoutFeatures = async (set: Params) =>
    (await meansOver(2, async (seed) => [await commandAccuracy('gcn', seed, set)]))[0];

  test('with many labels, a tensor train is as accurate as a full table', async () => {
    const table = await withoutFeatures({ input: 'table', split: 'full' });
    expect(table - (await withoutFeatures({ input: 'tt', split: 'full' }))).toBeLessThanOrEqual(1);
  });

  test('with few labels it is behind, and needs the partition order', async () => {
    const ordered = await withoutFeatures({ input: 'tt' });
    expect((await withoutFeatures({ input: 'table' })) - ordered).toBeLessThanOrEqual(7);
    expect(
      ordered - (await withoutFeatures({ input: 'tt', partition: false })),
    ).toBeGreaterThanOrEqual(8);
  });
});
