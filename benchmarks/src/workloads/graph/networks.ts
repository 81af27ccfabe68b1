// A two-layer network on a whole graph: one epoch of training, or one pass of inference.
import { checkChoice, type Device, errorMetrics, type Tensor } from '@lowbit/core';
import { DeviceGraph, type Graph, GraphNetwork, type NetworkKind, TopGq } from '@lowbit/graph';
import { uploadIndices } from '@lowbit/graph/device-graph';
import { backward, crossEntropy, Initializer, Trainer } from '@lowbit/nn';
import { compareWhole } from '../../checks/blocks.ts';
import { compare } from '../../checks/compare.ts';
import { onReference, type Work } from '../../checks/on-reference.ts';
import { onWasm } from '../../checks/oracle.ts';
import { param } from '../../params.ts';
import { floatsOf, normalTensor, uploadF32 } from '../../tensors.ts';
import {
  defineWorkload,
  type Inputs,
  type Outputs,
  type Problem,
  type Verdict,
} from '../../workload.ts';
import {
  edgeInputs,
  graphOf,
  graphParams,
  type GraphSize,
  million,
  powerLawEdges,
  scaling,
  small,
  storedEdges,
} from './inputs.ts';
import { probesOf, rowsAt, smallGraphNodes, surroundingsOf } from './probe.ts';

type Sizes = GraphSize &
  Record<'features' | 'hidden' | 'classes' | 'heads', number> & { model: NetworkKind };

const params = {
  model: param.choice<NetworkKind>('gcn', 'gat', 'sage', 'gin'),
  ...graphParams,
  features: param.size(128),
  hidden: param.size(128),
  classes: param.size(16),
  heads: param.size(4),
};

const common = {
  inputs: { x: ['nodes', 'features'], ...edgeInputs },
  generate: (sizes: Sizes) => ({
    x: normalTensor([sizes.nodes, sizes.features], 0),
    ...powerLawEdges(sizes),
  }),
};
const logits = ['nodes', 'classes'];

/** That of a GCN, which the other models exceed a little. */
function cost(sizes: Sizes, passes: number) {
  const { nodes, features, hidden, classes } = sizes;
  return {
    ops:
      2 *
      passes *
      (nodes * hidden * (features + classes) + storedEdges(sizes) * (hidden + classes)),
    bytesMoved: 4 * passes * (nodes * (features + classes) + storedEdges(sizes)),
  };
}

function networkOf(device: Device, graph: Graph, { params, seed }: Problem<Sizes>, bits?: number) {
  const { model: kind, features, hidden, classes, heads } = params;
  const options = {
    kind,
    heads,
    sizes: [features, hidden, classes],
    ...(bits && { tango: { bits } }),
  };
  return new GraphNetwork(
    new Initializer(device, { seed }),
    new DeviceGraph(device, graph),
    options,
  );
}

/** The logits, and the first layer's gradient when only `probes` have labels. */
function probed(
  network: GraphNetwork,
  x: Tensor,
  probes: readonly number[],
): Record<string, Tensor> {
  const { device } = x;
  const labels = new Int32Array(network.graph.nodes).fill(-1);
  return device.scope(() => {
    const y = device.scope(() => network.forward(x).value);
    probes.forEach((node, index) => (labels[node] = index % y.shape[1]));
    const { gradients } = backward(device, () =>
      crossEntropy(network.forward(x), uploadIndices(device, labels)),
    );
    return { logits: y, dw: gradients.get(network.weights[0][0]) as Tensor };
  });
}

/**
 * Scales depend on the whole graph, so the reference cannot repeat a method on a part of it. It
 * computes in f32, and `allowed` bounds the relative error of each output.
 */
async function checkProbes(
  outputs: Outputs,
  problem: Problem<Sizes>,
  allowed: Record<string, number>,
): Promise<Verdict> {
  const { nodes, features, classes } = problem.params;
  const whole = graphOf(problem.inputs, nodes);
  const probes = probesOf(whole);
  const { graph, ids } = surroundingsOf(whole, probes);
  const exact = await onReference((device) => {
    const x = device.tensor(rowsAt(floatsOf(problem.inputs.x), features, ids), [
      ids.length,
      features,
    ]);
    const network = networkOf(device, graph, problem);
    return 'dw' in outputs
      ? probed(network, x, [...probes.keys()])
      : { logits: network.predict(x) };
  });
  const [actual, expected] = [
    rowsAt(outputs.logits, classes, probes),
    exact.logits.subarray(0, probes.length * classes),
  ];
  const wrong = outputs.logits.every(Number.isFinite)
    ? (compare({ label: 'logits', actual, expected, slack: allowed.logits, width: classes }) ??
      (outputs.dw &&
        compare({
          label: 'dw',
          actual: outputs.dw,
          expected: exact.dw,
          slack: allowed.dw,
          width: exact.dw.length,
        })))
    : 'logits has NaN or infinity';
  return { wrong, error: errorMetrics(actual, expected) };
}

interface Method {
  /** Gives the outputs by the method, or with `exact` in f32. */
  work(exact: boolean): Work;
  quantized: boolean;
  /** See {@link checkProbes}. */
  allowed: Record<string, number>;
}

/** The latest f32 result for some inputs, which a family's methods share. */
const exactResults = new WeakMap<Inputs, { key: string; outputs?: Outputs }>();

/**
 * The reference repeats the method on a small graph. On a large one wasm does, and the reference
 * answers for a few nodes.
 */
async function check(
  outputs: Outputs,
  problem: Problem<Sizes>,
  { work, quantized, allowed }: Method,
  slack: number,
): Promise<Verdict> {
  const isSmall = problem.params.nodes <= smallGraphNodes;
  const resultOf = isSmall ? onReference : onWasm;
  const key = JSON.stringify([Object.keys(outputs), problem.params, problem.seed]);
  const known = exactResults.get(problem.inputs);
  const exact = known?.key === key ? known.outputs : await resultOf(work(true));
  exactResults.set(problem.inputs, { key, outputs: exact });
  const expected = quantized && exact ? await resultOf(work(false)) : exact;
  if (!exact || !expected) return checkProbes(outputs, problem, allowed);
  const faults = Object.keys(expected).map((label) =>
    compareWhole({
      label,
      actual: outputs[label],
      expected: expected[label],
      exact: exact[label],
      slack,
      // A ReLU that rounding flips changes a whole row of the gradient.
      ...(label === 'dw' && { width: exact.dw.length, rowWidth: problem.params.features }),
    }),
  );
  const probeFault = isSmall ? undefined : (await checkProbes(outputs, problem, allowed)).wrong;
  return {
    wrong: faults.find(Boolean) ?? probeFault,
    error: errorMetrics(outputs.logits, exact.logits),
  };
}

function prepareEpoch(device: Device, problem: Problem<Sizes>, bits?: number) {
  const { nodes, classes } = problem.params;
  const graph = graphOf(problem.inputs, nodes);
  const network = networkOf(device, graph, problem, bits);
  const x = uploadF32(device, problem.inputs.x);
  const labels = uploadIndices(
    device,
    new Int32Array(nodes).map((_, node) => node % classes),
  );
  const trainer = new Trainer(network, 'adamw-f32', { lr: 1e-3 });
  return {
    outputs: () => probed(network, x, probesOf(graph)),
    run: () => void trainer.step(() => crossEntropy(network.forward(x), labels)),
  };
}

async function prepareInference(
  device: Device,
  problem: Problem<Sizes>,
  bits?: 4 | 8,
  stored = false,
) {
  const network = networkOf(device, graphOf(problem.inputs, problem.params.nodes), problem);
  const x = uploadF32(device, problem.inputs.x);
  if (!bits) return { run: () => ({ logits: network.predict(x) }) };
  const quantized = (await TopGq.calibrate(network, x, { bits })).on(network.graph);
  const features = stored ? quantized.encode(x) : x;
  return {
    run: () => ({ logits: quantized.predict(features) }),
    stateBytes: () => quantized.storedBytes,
  };
}

const epochSuites = {
  quick: [],
  full: [
    ...(['gcn', 'gat'] as const).flatMap((model) => [{ model }, { model, ...million }]),
    ...scaling,
  ],
  edge: [small],
};

function epochWorkload(name: string, summary: string, bits?: number) {
  return defineWorkload<Sizes>({
    ...common,
    name: `graph/${name}`,
    summary,
    ...(bits && { baseline: 'graph/train-f32' }),
    arithmetic: bits ? 'i8' : 'f32',
    params,
    suites: epochSuites,
    outputs: { logits, dw: ['hidden', 'features'] },
    validate: ({ model }) => checkChoice('the model to train', model, ['gcn', 'gat', 'sage']),
    cost: (sizes) => cost(sizes, 2),
    prepare: (device, problem) => prepareEpoch(device, problem, bits),
    check(outputs, problem, slack) {
      const method: Method = {
        work: (exact) => (device) =>
          prepareEpoch(device, problem, exact ? undefined : bits).outputs(),
        quantized: bits !== undefined,
        allowed: bits ? { logits: 0.15, dw: 0.35 } : { logits: slack, dw: slack },
      };
      return check(outputs, problem, method, slack);
    },
  });
}

function inferenceWorkload(name: string, summary: string, bits?: 4 | 8, stored = false) {
  return defineWorkload<Sizes>({
    ...common,
    name: `graph/${name}`,
    summary,
    ...(bits && { baseline: 'graph/infer-f32' }),
    arithmetic: bits ? 'i8' : 'f32',
    params,
    suites: { quick: [], full: [{}, million], edge: [small] },
    outputs: { logits },
    cost: (sizes) => cost(sizes, 1),
    prepare: (device, problem) => prepareInference(device, problem, bits, stored),
    check(outputs, problem, slack) {
      const method: Method = {
        work: (exact) => async (device) =>
          (await prepareInference(device, problem, exact ? undefined : bits, stored)).run(),
        quantized: bits !== undefined,
        allowed: { logits: bits ? 10 / 2 ** bits : slack },
      };
      return check(outputs, problem, method, slack);
    },
  });
}

export const networkWorkloads = [
  epochWorkload('train-f32', 'One epoch of a two-layer graph network in f32'),
  epochWorkload('tango', 'TANGO: the same with an 8-bit first layer', 8),
  inferenceWorkload('infer-f32', 'Inference of a two-layer graph network in f32'),
  inferenceWorkload('topgq', 'TopGQ: the same in 8 bits, from f32 features', 8),
  inferenceWorkload(
    'topgq-stored',
    'TopGQ in 8 bits, from features that are stored as codes',
    8,
    true,
  ),
  inferenceWorkload('topgq-int4', 'TopGQ in 4 bits, from f32 features', 4),
];
