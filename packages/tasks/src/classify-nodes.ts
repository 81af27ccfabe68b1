// The tasks of `lowbit train` that classify the nodes of a graph. Each step is one epoch.
import { badInput, checkChoice, type Tensor, uniformValues } from '@lowbit/core';
import { param } from '@lowbit/core/params';
import {
  buildGraph,
  chooseBits,
  coreShapes,
  DeviceGraph,
  type Graph,
  GraphNetwork,
  type NetworkKind,
  partitionOrder,
  TopGq,
  TtEmbedding,
  withL2,
} from '@lowbit/graph';
import { uploadIndices } from '@lowbit/graph/device-graph';
import type { Bits } from '@lowbit/graph/topgq/aggregation';
import { argsort } from '@lowbit/graph/tt-embedding/partition';
import type { GraphData } from '@lowbit/io/graph-data';
import type { DenseMatrix } from '@lowbit/io/matrix-market';
import { crossEntropy, Embedding, type Initializer, type Module, Sequential } from '@lowbit/nn';
import { ClassifierMetrics } from './metrics.ts';
import { defineTask, type Task } from './task.ts';

/** Scales each row to a sum of magnitudes of 1. */
export function normalizedRows({ values, rows, cols }: DenseMatrix): Float32Array {
  const scaled = new Float32Array(values.length);
  for (let start = 0; start < rows * cols; start += cols) {
    let sum = 0;
    for (let i = start; i < start + cols; i++) sum += Math.abs(values[i]);
    if (sum > 0) for (let i = start; i < start + cols; i++) scaled[i] = values[i] / sum;
  }
  return scaled;
}

/** The labels of these nodes, and -1 for all others. */
export function labelsAt(labels: Int32Array, nodes: Iterable<number>): Int32Array {
  const masked = new Int32Array(labels.length).fill(-1);
  for (const node of nodes) masked[node] = labels[node];
  return masked;
}

/** The file's own, or else 60, 20 and 20 percent of the labelled nodes, whatever the run's seed. */
function splitsOf({ splits, labels }: GraphData, path: string): GraphData['splits'] {
  let { train, val, test } = splits;
  if (train.length + val.length + test.length === 0) {
    const labelled = argsort(uniformValues(labels.length, { seed: 0 })).filter(
      (node) => labels[node] >= 0,
    );
    const fifth = Math.ceil(labelled.length / 5);
    [test, val, train] = [
      labelled.slice(0, fifth),
      labelled.slice(fifth, 2 * fifth),
      labelled.slice(2 * fifth),
    ];
  }
  if (train.length === 0 || val.length + test.length === 0) {
    throw badInput(
      `${path}: no labelled node is left for ${train.length ? 'val or test' : 'train'}`,
    );
  }
  return { train, val: val.length > 0 ? val : test, test };
}

function notesOnSplits({ splits: { train, val, test }, labels }: GraphData): string[] {
  const listed = train.length + val.length + test.length;
  if (listed === 0) return ['The labels name no splits, so 60, 20 and 20 percent are drawn'];
  const classes = new Set(train.map((node) => labels[node]));
  const unseen = [...val, ...test].filter((node) => !classes.has(labels[node])).length;
  return [
    ...(val.length === 0 ? ['There are no validation nodes, so the test nodes validate'] : []),
    ...(unseen > 0 ? [`No training node has the class of ${unseen} of the others`] : []),
  ];
}

/** A learned table in place of features, and the input that looks up every node. */
function embeddingOf(init: Initializer, graph: Graph, full: boolean, dim: number, rank: number) {
  const { nodes } = graph;
  const ids = new Int32Array(nodes).map((_, node) => node);
  if (full) {
    const table = new Embedding(init, nodes, dim, { deviation: nodes ** -0.5 });
    return { table, input: uploadIndices(init.device, ids) };
  }
  const order = partitionOrder(
    graph,
    coreShapes({ nodes, dim, rank }).map(([rows]) => rows),
    { seed: init.seed },
  );
  const table = new TtEmbedding(init, { nodes, dim, rank, order });
  return { table, input: table.digitsOf(ids) };
}

async function scoreOf(logits: Tensor, labels: Int32Array) {
  const metrics = new ClassifierMetrics();
  await metrics.add(logits, labels);
  return metrics.result;
}

async function quantizedLogits(network: GraphNetwork, features: Tensor, bits: Bits) {
  const started = performance.now();
  const quantized = (await TopGq.calibrate(network, features, { bits })).on(network.graph);
  await features.device.finish();
  const calibrationNs = Math.round(1e6 * (performance.now() - started));
  const logits = quantized.predict(features);
  quantized.dispose();
  return { logits, calibrationNs };
}

export function nodeTask(kind: NetworkKind, name: string): Task {
  return defineTask({
    summary: `${name}, on a folder with a graph's edges, labels and features`,
    defaults: { steps: 100, lr: 0.02, weightDecay: 0 },
    methods: ['f32', 'tango', 'topgq'],
    settings: {
      width: param.integer(32, 1, 2 ** 14),
      depth: param.integer(2, 1, 16),
      /** For gat. */
      heads: param.integer(4, 1, 1024),
      dropout: param.real(0.5, { below: 1 }),
      l2: param.real(5e-4),
      /** For TANGO, 0 leaves it to the paper's rule. */
      bits: param.integer(8, 0, 8),
      directed: param.flag(false),
      normalize: param.flag(true),
      /** `auto` takes the features if there are any, and else a tensor-train table. */
      input: param.choice('auto', 'tt', 'table'),
      dim: param.integer(64, 1, 2 ** 14),
      rank: param.integer(8, 1, 256),
    },
    async prepare({ path, init, settings, method }) {
      const { width, depth, bits, dim, rank } = settings;
      if (method === 'topgq') checkChoice('bits for topgq', bits, [4, 8]);
      if (method === 'tango' && depth === 1)
        throw badInput('tango keeps the last layer in f32, so it needs a depth of 2 or more');
      const data = await (await import('@lowbit/io/graph-files')).readGraph(path);
      const { nodes, labels, classes } = data;
      const { train, val, test } = splitsOf(data, path);
      const { device } = init;
      const graph = buildGraph(data, { undirected: !settings.directed });
      const matrix = settings.input === 'auto' ? data.features : undefined;
      const { table, input } = matrix
        ? {
            table: undefined,
            input: device.tensor(settings.normalize ? normalizedRows(matrix) : matrix.values, [
              nodes,
              matrix.cols,
            ]),
          }
        : embeddingOf(init, graph, settings.input === 'table', dim, rank);
      const network = new GraphNetwork(init, new DeviceGraph(device, graph), {
        heads: settings.heads,
        dropout: settings.dropout,
        kind,
        sizes: [matrix?.cols ?? dim, ...Array<number>(depth - 1).fill(width), classes.length],
        tango: method === 'tango' ? { bits: bits || 8 } : undefined,
      });
      const model: Module = table ? new Sequential(table, network) : network;
      const features = () => table?.predict(input) ?? input;
      if (network.tango && bits === 0)
        network.tango.bits = (await chooseBits(network, features())).bits;
      const idle = [
        kind !== 'gat' && settings.heads !== 4 && 'heads',
        method === 'f32' && bits !== 8 && 'bits',
        matrix && dim !== 64 && 'dim',
        (matrix ?? settings.input === 'table') && rank !== 8 && 'rank',
        !matrix && !settings.normalize && 'normalize',
      ].filter((key) => typeof key === 'string');
      const targets = uploadIndices(device, labelsAt(labels, train));
      const accuracyOf = async (logits: Tensor) =>
        (await scoreOf(logits, labelsAt(labels, test))).valAccuracy;
      return {
        model,
        description: [
          `${nodes} nodes with ${matrix?.cols ?? 'no'} features, ${graph.columns.length - nodes} directed edges and ` +
            `${classes.length} classes; ${train.length} training, ${val.length} validation and ${test.length} test nodes`,
          ...data.notes,
          ...notesOnSplits(data),
          ...(idle.length > 0
            ? [`With this task, method and data, ${idle.join(' and ')} changes nothing`]
            : []),
        ].join('. '),
        data: [
          graph.rowStarts,
          graph.columns,
          labels,
          train,
          val,
          test,
          ...(matrix ? [matrix.values] : []),
        ],
        // A node's share of the loss is too small to hold its embedding against L2, which would
        // take the table to zero, and the network after it.
        loss: () => withL2(crossEntropy(model.forward(input), targets), network, settings.l2),
        validate: () => scoreOf(model.predict(input), labelsAt(labels, val)),
        async test() {
          if (test.length === 0) return {};
          const testAccuracy = await accuracyOf(model.predict(input));
          if (method !== 'topgq') return { testAccuracy, bits: network.tango?.bits };
          const { logits, calibrationNs } = await quantizedLogits(
            network,
            features(),
            bits as Bits,
          );
          return {
            testAccuracy: await accuracyOf(logits),
            bits,
            floatTestAccuracy: testAccuracy,
            calibrationNs,
          };
        },
      };
    },
  });
}
