// Every public function honours or refuses what it is given, and acts on the state at its call.
import { quantize } from '@lowbit/core';
import * as io from '@lowbit/io/tensor-file';
import { readGraph } from '@lowbit/io/graph-files';
import { crossEntropy, Initializer, Trainer } from '@lowbit/nn';
import { expect, test } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import * as graphs from '../src/index.ts';
import { normal, randomGraph, valuesOf } from './support.ts';

const device = await testDevice();
const init = new Initializer(device);
const graph = randomGraph(device, 12);
const { host } = graph;
const into = graph.adjacency('into');
const [x, scores] = [normal(device, [12, 4], 1), normal(device, [graph.edges, 1], 2)];
const codes = quantize(x, { kind: 'symmetric', bits: 8, per: 'tensor' });
const labels = device.tensor(
  new Int32Array(12).map((_, node) => node % 2),
  [12],
  'i32',
);
const shape = { kind: 'gat', sizes: [4, 4, 2], heads: 2, bias: true } as const;
const edges = { nodes: 2, sources: [0], targets: [1] };

function replicaOf(sizes: readonly number[] = shape.sizes) {
  const model = new graphs.GraphNetwork(init, graph, { ...shape, sizes });
  const trainer = new Trainer(model, 'adamw-f32', { lr: 0.1 });
  return { model, trainer, loss: () => crossEntropy(model.forward(x), labels) };
}

const replica = replicaOf();
const { model } = replica;
const table = new graphs.TtEmbedding(init, { nodes: 12, dim: 4, initializer: 'gaussian' });
const calibrated = await graphs.TopGq.calibrate(model, x);
const quantized = calibrated.on(graph);
const byte = { dtype: 'u8', shape: [1], bytes: new Uint8Array(1) };

type Call = (...args: unknown[]) => unknown;
const objects = { graph, model, table, calibrated, quantized, TopGq: graphs.TopGq };

async function call(name: string, args: readonly unknown[]): Promise<unknown> {
  const [owner, method] = name.split('.');
  const functions = method
    ? objects[owner as keyof typeof objects]
    : { ...graphs, ...io, readGraph };
  const called = (functions as unknown as Record<string, Call>)[method ?? owner];
  return await (/^[A-Z]\w+$/.test(name)
    ? Reflect.construct(called, args)
    : called.apply(functions, [...args]));
}

/** A good call of each, with all its arguments. */
const calls: Record<string, unknown[]> = {
  DeviceGraph: [device, host],
  GraphNetwork: [init, graph, shape],
  TtEmbedding: [init, { nodes: 12, dim: 4, initializer: 'gaussian' }],
  buildGraph: [edges, {}],
  chooseBits: [model, x],
  coreShapes: [{ nodes: 12, dim: 4 }],
  edgeSoftmax: [into, scores, scores],
  fasterPerHead: [graph, 2, 4],
  fetchRows: [codes, [1], device],
  inducedSubgraph: [host, [1]],
  linkLoss: [x, graph, graph],
  linkScores: [x, graph],
  meanOfGraphs: [x, labels, 2],
  partitionOrder: [host, [3, 4], {}],
  quantizingMatmul: [x, codes, {}],
  sampleNeighbours: [host, [1], [2], { seed: 0 }],
  sddmm: [into, 'dot', x, x, 2],
  spmm: [into, x, {}],
  stepReplicas: [[replica], {}],
  withL2: [replica.loss(), model, 0.1],
  'TopGq.calibrate': [model, x, {}],
  'calibrated.on': [graph, undefined],
  'quantized.encode': [x],
  'quantized.predict': [x],
  'graph.adjacency': ['outOf'],
  'graph.incidence': ['into'],
  'graph.factors': ['gcn'],
  'graph.columnFactors': ['gcn', 'into'],
  'model.forward': [x],
  'table.digitsOf': [[1]],
  'table.lookup': [[1]],
  'table.read': [[1]],
  'table.forward': [table.digitsOf([1])],
};

test('every export has a call', () => {
  const covered = Object.keys(calls).map((name) => name.split('.')[0]);
  expect(Object.keys(graphs).filter((name) => !covered.includes(name))).toEqual([]);
});

test.each(Object.entries(calls))('%s refuses a wrong or further argument', async (name, args) => {
  await call(name, args);
  for (let place = 0; place <= args.length; place++) {
    for (const wrong of [{ strange: 1 }, 'strange', -0.5, null]) {
      const refusal = await call(name, args.toSpliced(place, 1, wrong)).then(
        () => undefined,
        (error: unknown) => error,
      );
      expect(refusal, `${JSON.stringify(wrong)} as argument ${place + 1}`).toMatchObject({
        code: 'bad-input',
      });
    }
  }
});

test.each<[string, unknown[], string]>([
  ['buildGraph', [edges, { self_loops: false }], 'the nearest is selfLoops'],
  ['buildGraph', [edges, { undirected: 'false' }], 'undirected must be true or false'],
  ['buildGraph', [{ ...edges, weights: [2] }], 'no option "weights"'],
  ['DeviceGraph', [device, edges], 'what buildGraph gives'],
  ['DeviceGraph', [device, { ...host, columns: host.columns.map(() => 12) }], 'must be nodes'],
  ['GraphNetwork', [init, graph, { ...shape, numHeads: 2 }], 'the nearest is heads'],
  ['GraphNetwork', [init, graph, { ...shape, tango: { bit: 4 } }], 'the nearest is bits'],
  ['GraphNetwork', [init, graph, { ...shape, tango: 4 }], 'must be an object'],
  ['GraphNetwork', [init, graph, { ...shape, tango: { cache: 'no' } }], 'cache must be true or'],
  ['TtEmbedding', [init, { nodes: 12, dim: 4, ttRank: 2 }], 'the nearest is rank'],
  ['TopGq.calibrate', [model, x, { kinds: Array(12).fill('C') }], 'not a number'],
  ['quantized.predict', [codes], "this network's encode"],
  ['inducedSubgraph', [graph, [1]], 'give its host'],
  ['spmm', [into, normal(device, [11, 4], 0)], 'edges come from row 11'],
  ['spmm', [into, x, { edgeWeights: scores }], 'the nearest is weights'],
  ['edgeSoftmax', [into, x], 'a row for each of'],
  ['linkScores', [normal(device, [13, 4], 0), graph], 'each of 12 nodes'],
  ['stepReplicas', [[replica, replica]], 'of its own'],
  ['stepReplicas', [[replica, replicaOf([4, 6, 2])]], 'the same parameters'],
  ['readGraph', ['.', { directed: true }], 'no further argument'],
  ['readGraph', [7], 'needs a path'],
  ['openSafetensors', ['', {}], 'no further argument'],
  ['readSafetensors', ['a', ['weight']], 'no further argument'],
  ['readSafetensors', [new Uint8Array(8)], 'needs a path'],
  ['writeSafetensors', [{ byte }, 'a'], 'needs a path'],
  ['writeSafetensors', ['a', new Map([['a', byte]])], 'a plain object of tensors'],
  ['writeSafetensors', ['a', { x }], 'must be a Uint8Array'],
  ['writeSafetensors', ['a', { a: { ...byte, dtype: 'U8' } }], 'is U8, but only'],
  ['writeSafetensors', ['a', { a: { ...byte, bytes: new Float32Array(1) } }], 'a Uint8Array'],
  ['writeSafetensors', ['a', { byte }, { step: 1 }], '"step" must be a string'],
  ['writeSafetensors', ['a', { byte }, {}, { overwrite: false }], 'it takes none'],
])('%s names its fault (%#)', async (name, args, message) => {
  await expect(call(name, args)).rejects.toMatchObject({
    code: 'bad-input',
    message: expect.stringContaining(message),
  });
});

test('ids may be any list of numbers', async () => {
  const ids = [10, 9, 8, 7, 6, 5, 4, 3, 2, 1, 0, 11];
  const results = [Int32Array.from(ids), ids, Float64Array.from(ids)].map(async (order) => {
    const options = { nodes: 12, dim: 4, initializer: 'gaussian', order } as const;
    const ordered = new graphs.TtEmbedding(new Initializer(device), options);
    return [
      await valuesOf(await graphs.fetchRows(codes, order, device)),
      await ordered.order?.read(),
    ];
  });
  const [first, ...others] = await Promise.all(results);
  expect(others).toEqual([first, first]);
});

test('TopGQ keeps the weights that it was called with', async () => {
  const { model, trainer, loss } = replicaOf();
  await trainer.step(loss);
  const expected = await valuesOf((await graphs.TopGq.calibrate(model, x)).on(graph).predict(x));
  const pending = graphs.TopGq.calibrate(model, x);
  await trainer.step(loss);
  const network = (await pending).on(graph);
  await trainer.step(loss);
  expect(await valuesOf(network.predict(x))).toEqual(expected);
});

test('stepReplicas does not apply gradients that a later step made stale', async () => {
  const one = replicaOf();
  const pending = graphs.stepReplicas([one]);
  void one.trainer.step(one.loss);
  await expect(pending).rejects.toThrow('await stepReplicas first');
  expect(one.trainer.steps).toBe(1);
});
