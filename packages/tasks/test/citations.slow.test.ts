// Accuracy on Cora and Citeseer: a GCN of width 32, after 100 epochs of Adam, as the mean of seeds.
import { compute, lazy, reduce, type Tensor, uniformValues } from '@lowbit/core';
import { readGraph } from '@lowbit/io/graph-files';
import { crossEntropy, Embedding, Initializer, type Module, Sequential, Trainer } from '@lowbit/nn';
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
  TtEmbedding,
  withL2,
} from '../../graph/src/index.ts';
import { aggregateCodes, inSteps, quantizeEdges } from '../../graph/src/topgq/aggregation.ts';
import { entriesOf, nodeIndices } from '../../graph/src/topgq/indices.ts';
import { absorbed } from '../../graph/src/topgq/inference.ts';
import { argsort } from '../../graph/src/tt-embedding/partition.ts';
import { distance, normal } from '../../graph/test/support.ts';
import { ClassifierMetrics } from '../src/metrics.ts';
import { normalizedRows } from '../src/nodes/inputs.ts';
import { labelsAt } from '../src/nodes/splits.ts';

const folder = process.env.LOWBIT_TEST_DATA ?? '';
const device = await testDevice();

async function load(name: string) {
  const data = await readGraph(join(folder, 'data', name));
  const { features, labels, splits } = data;
  if (!features) throw new Error(`${name} has no features`);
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

describe.skipIf(!folder)('citation graphs', { timeout: 300_000 }, () => {
  test.each([
    ['cora', 80, 1, 5],
    ['citeseer', 69, 1.5, 4],
  ])('%s, standard split', async (name, least, margin, bits) => {
    const { standard } = await load(name);
    const [float, tango] = [await expectTopGq(standard), await tangoAccuracy(standard, {})];
    expect(Math.min(float, tango)).toBeGreaterThanOrEqual(least);
    expect(float - tango).toBeLessThanOrEqual(margin);
    const [{ graph, x }] = standard;
    const chosen = await chooseBits(
      new GraphNetwork(new Initializer(device), graph, {
        kind: 'gcn',
        sizes: [x.shape[1], 128, 7],
      }),
      x,
    );
    expect(Math.abs(chosen.bits - bits)).toBeLessThanOrEqual(1);
    expect(Object.values(chosen.errors)).toEqual(
      Object.values(chosen.errors).sort((a, b) => b - a),
    );
  });

  test.each(['cora', 'citeseer'])('%s, TopGQ on unseen nodes', async (name) => {
    await expectTopGq((await load(name)).inductive);
  });

  test('4-bit training needs stochastic rounding', async () => {
    const { standard } = await load('cora');
    const stochastic = await tangoAccuracy(standard, { bits: 4 });
    expect(stochastic).toBeGreaterThanOrEqual(79);
    expect(
      stochastic - (await tangoAccuracy(standard, { bits: 4, rounding: 'nearest' })),
    ).toBeGreaterThanOrEqual(10);
  });

  test('TopPIN predicts variances, and absorption halves the error of uneven rows', async () => {
    const [{ graph }] = (await load('cora')).standard;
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

  test('without features, a tensor train needs the partition order', async () => {
    const {
      whole,
      all,
      standard: [train, held],
    } = await load('cora');
    const { nodes } = whole;
    const [full, partitioned, shuffled] = await meansOver(5, async (seed) => {
      const order = partitionOrder(whole, [10, 9, 32], { seed });
      const inside = all.reduce(
        (sum, v) =>
          sum +
          neighboursOf(whole, v).filter((u) => u !== v && order[u] >> 5 === order[v] >> 5).length,
        0,
      );
      expect(inside / (whole.columns.length - nodes)).toBeGreaterThanOrEqual(0.45);
      const row = [];
      for (const rows of [undefined, order, argsort(uniformValues(nodes, { seed }))]) {
        const init = new Initializer(device, { seed });
        const table = rows
          ? new TtEmbedding(init, { nodes, dim: 64, order: rows })
          : new Embedding(init, nodes, 64, { deviation: nodes ** -0.5 });
        const input =
          table instanceof TtEmbedding ? table.digitsOf(all) : uploadIndices(device, all);
        const model = new Sequential(
          table,
          new GraphNetwork(init, train.graph, { kind: 'gcn', sizes: [64, 32, 7], dropout: 0.5 }),
        );
        await fit(model, input, train.labels);
        row.push(await accuracy(model.predict(input), held));
      }
      return row;
    });
    expect(partitioned - shuffled).toBeGreaterThanOrEqual(8);
    expect(full - partitioned).toBeLessThanOrEqual(12);
  });
});
