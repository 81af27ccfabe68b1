// The tasks of `lowbit train` that classify the nodes of a graph.
import { badInput, checkChoice, type Tensor } from '@lowbit/core';
import { param, type ParamSpecs } from '@lowbit/core/params';
import {
  buildGraph,
  chooseBits,
  GraphNetwork,
  type NetworkKind,
  TopGq,
  type TopGqOptions,
  withL2,
} from '@lowbit/graph';
import { uploadIndices } from '@lowbit/graph/device-graph';
import type { Bits } from '@lowbit/graph/topgq/aggregation';
import { crossEntropy, Dropout, Sequential } from '@lowbit/nn';
import { ClassifierMetrics } from './metrics.ts';
import { featureInputs, tableInputs, tensorTrainInputs } from './nodes/inputs.ts';
import { keptOnce, minibatchesOf, type Part, partsOf } from './nodes/parts.ts';
import { notesOnSplits, splitsOf } from './nodes/splits.ts';
import {
  defineTask,
  type Experiment,
  type Task,
  type TaskContext,
  type TestResult,
} from './task.ts';

const specs = {
  width: param.integer(32, 1, 2 ** 14),
  depth: param.integer(2, 1, 16),
  /** For gat. */
  heads: param.integer(4, 1, 1024),
  /** For gin. */
  normalizeSums: param.flag(false),
  dropout: param.real(0.5, { below: 1 }),
  inputDropout: param.real(0, { below: 1 }),
  l2: param.real(5e-4),
  /** Training nodes for each step. 0 takes the whole graph, with no sampling. */
  batch: param.integer(0, 0, 2 ** 24),
  /** The edges that a minibatch samples at each node and layer. */
  fanOut: param.integer(10, 1, 2 ** 24),
  split: param.choice('given', 'full'),
  inductive: param.flag(false),
  /** For TANGO, 0 leaves it to the paper's rule. */
  bits: param.integer(8, 0, 8),
  /** For TopGQ. The others are its baselines. */
  ranges: param.choice('groups', 'tensor', 'run-time'),
  directed: param.flag(false),
  normalize: param.flag(true),
  /** `auto` takes the features if there are any, and else a tensor-train table. */
  input: param.choice('auto', 'tt', 'table'),
  dim: param.integer(64, 1, 2 ** 14),
  rank: param.integer(8, 1, 256),
  partition: param.flag(true),
};

type Settings = typeof specs extends ParamSpecs<infer S> ? S : never;

export interface NodeExperiment extends Experiment {
  /** Calibrates TopGQ on the graph that the model trained on, and tests it on the test nodes' graph. */
  testQuantized(options: TopGqOptions): Promise<TestResult>;
}

function notesOnIdleSettings(
  kind: NetworkKind,
  { settings, method }: TaskContext<Settings>,
  input: string,
): string[] {
  const applies: Partial<Record<keyof Settings, boolean>> = {
    heads: kind === 'gat',
    fanOut: settings.batch > 0,
    bits: method !== 'f32',
    ranges: method === 'topgq',
    dim: input !== 'features',
    rank: input === 'tt',
    partition: input === 'tt',
    normalize: input === 'features',
  };
  const idle = (Object.keys(applies) as (keyof Settings)[]).filter(
    (key) => !applies[key] && settings[key] !== specs[key].default,
  );
  return idle.length > 0
    ? [`With this task, method and data, ${idle.join(' and ')} changes nothing`]
    : [];
}

async function scoreOf(logits: Tensor, { labels }: Part) {
  const metrics = new ClassifierMetrics();
  await metrics.add(logits, labels);
  return metrics.result;
}

async function prepare(kind: NetworkKind, context: TaskContext<Settings>): Promise<NodeExperiment> {
  const { path, init, settings, method } = context;
  const { width, depth, bits, batch, inductive } = settings;
  const { device } = init;
  if (method === 'topgq') checkChoice('bits for topgq', bits, [4, 8]);
  if (method === 'tango' && depth === 1)
    throw badInput('tango keeps the last layer in f32, so it needs a depth of 2 or more');
  const data = await (await import('@lowbit/io/graph-files')).readGraph(path);
  const { nodes, labels, classes } = data;
  const splits = splitsOf(data, path, settings.split === 'full');
  const graph = buildGraph(data, { undirected: !settings.directed });
  const matrix = settings.input === 'auto' ? data.features : undefined;
  const learned = settings.input === 'table' ? 'table' : 'tt';
  if (inductive && !matrix)
    throw badInput(
      'inductive needs features, as no embedding is learned for a node that training never sees',
    );
  const inputs = matrix
    ? featureInputs(device, matrix, settings.normalize)
    : learned === 'table'
      ? tableInputs(init, nodes, settings.dim)
      : tensorTrainInputs(init, graph, settings);
  const { train, val, test } = partsOf(device, inputs, { graph, labels, splits }, inductive);
  const network = new GraphNetwork(init, train.graph, {
    kind,
    sizes: [inputs.width, ...Array<number>(depth - 1).fill(width), classes.length],
    heads: settings.heads,
    dropout: settings.dropout,
    normalizeSums: settings.normalizeSums,
    tango: method === 'tango' ? { bits: bits || 8 } : undefined,
  });
  const inputDropout =
    settings.inputDropout > 0 ? new Dropout(init, settings.inputDropout) : undefined;
  const before = [inputs.table, inputDropout].filter((layer) => layer !== undefined);
  const model = before.length > 0 ? new Sequential(...before, network) : network;
  const featuresOf = (input: Tensor) => inputs.table?.predict(input) ?? input;
  if (network.tango && bits === 0)
    network.tango.bits = (await chooseBits(network, featuresOf(inputs.of(train.ids)))).bits;

  const fanOuts = Array<number>(depth).fill(settings.fanOut);
  const minibatch =
    batch > 0 &&
    minibatchesOf(train, inputs, { size: batch, fanOuts }, [init.source(), init.source()]);
  const allTargets = keptOnce(device, () => uploadIndices(device, train.labels));

  /** Points the network at the part's graph, and gives the model's input. */
  function enter(part: Part): Tensor {
    network.graph = part.graph;
    return part.input();
  }

  async function testQuantized(options: TopGqOptions): Promise<TestResult> {
    if (!test) return {};
    const [seen, started] = [featuresOf(enter(train)), performance.now()];
    const quantized = (await TopGq.calibrate(network, seen, options)).on(test.graph);
    await device.finish();
    const calibrationNs = Math.round(1e6 * (performance.now() - started));
    const logits = quantized.predict(inductive ? test.input() : seen);
    quantized.dispose();
    return { testAccuracy: (await scoreOf(logits, test)).valAccuracy, calibrationNs };
  }

  return {
    model,
    description: [
      `${nodes} nodes with ${matrix?.cols ?? 'no'} features, ${graph.columns.length - nodes} directed edges and ` +
        `${classes.length} classes; ${splits.train.length} training, ${splits.val.length} validation and ${splits.test.length} test nodes`,
      ...data.notes,
      ...notesOnSplits(data, splits),
      ...notesOnIdleSettings(kind, context, matrix ? 'features' : learned),
    ].join('. '),
    data: [
      graph.rowStarts,
      graph.columns,
      labels,
      splits.train,
      splits.val,
      splits.test,
      ...(matrix ? [matrix.values] : []),
    ],
    loss(index) {
      const part = minibatch ? minibatch(index) : train;
      const targets = minibatch ? uploadIndices(device, part.labels) : allTargets();
      // A node's share of the loss is too small to hold its embedding against L2, which would
      // take the table to zero, and the network after it.
      return withL2(crossEntropy(model.forward(enter(part)), targets), network, settings.l2);
    },
    validate: () => scoreOf(model.predict(enter(val)), val),
    testQuantized,
    async test() {
      if (!test) return {};
      const testAccuracy = (await scoreOf(model.predict(enter(test)), test)).valAccuracy;
      if (method !== 'topgq') return { testAccuracy, bits: network.tango?.bits };
      const quantized = await testQuantized({ bits: bits as Bits, ranges: settings.ranges });
      return { ...quantized, bits, floatTestAccuracy: testAccuracy };
    },
  };
}

export function nodeTask(kind: NetworkKind, name: string): Task {
  return defineTask<Settings>({
    summary: `${name}, on a folder with a graph's edges, labels and features`,
    defaults: { steps: 100, lr: 0.02, weightDecay: 0 },
    methods: ['f32', 'tango', 'topgq'],
    settings: specs,
    prepare: (context) => prepare(kind, context),
  });
}
