// TopGQ: quantizes a trained network with no gradients, by ranges that follow from the topology.
import {
  badInput,
  checkArguments,
  checkChoice,
  checkInstance,
  checkInteger,
  checkNumbers,
  checkOptions,
  checkTensor,
  compute,
  lazy,
  quantize,
  type Tensor,
} from '@lowbit/core';
import type { Variable } from '@lowbit/nn';
import { variableOf } from '@lowbit/nn/variable';
import { checkDeviceGraph, type DeviceGraph } from '../device-graph.ts';
import { GraphNetwork } from '../network.ts';
import { type Bits, quantizeEdges } from './aggregation.ts';
import {
  type AggregationRanges,
  type CombinationRanges,
  measureRanges,
  type Mode,
} from './calibration.ts';
import { type Blend, blended, Groups } from './groups.ts';
import { keyOf, type NodeIndex, nodeIndices } from './indices.ts';
import { absorbed, type Absorption, type Combination, QuantizedNetwork } from './inference.ts';

/** Options of `TopGq.calibrate`. */
export interface TopGqOptions {
  /** Default 8. */
  bits?: Bits;
  /** Default `toppin`. The others are baselines. */
  index?: NodeIndex;
  /** `dual` absorbs a scale of each node into the edges. By default each layer takes the better. */
  mode?: Mode;
  /** Default `groups`. The baselines have one range for a tensor, or measure ranges on each pass. */
  ranges?: 'groups' | 'tensor' | 'run-time';
  /** A whole number for each node, such as an atom's element. Only nodes of one kind share ranges. */
  kinds?: ArrayLike<number>;
}

type Settings = Required<Pick<TopGqOptions, 'bits' | 'index' | 'ranges'>> & { byKind: boolean };

function keysOf(
  { host, nodes }: DeviceGraph,
  settings: Settings,
  kinds?: ArrayLike<number>,
): Float64Array {
  if (kinds !== undefined) {
    checkNumbers('kinds', kinds);
    for (let node = 0; node < kinds.length; node++)
      checkInteger('a kind', kinds[node], Number.MIN_SAFE_INTEGER, Number.MAX_SAFE_INTEGER);
  }
  if (settings.byKind ? kinds?.length !== nodes : kinds) {
    throw badInput(
      settings.byKind
        ? `kinds needs a number for each of ${nodes} nodes`
        : 'calibration had no kinds',
    );
  }
  return settings.ranges === 'groups'
    ? nodeIndices[settings.index](host)
    : new Float64Array(nodes).fill(keyOf(1, 1));
}

/** The ranges of a network, and its weights as they were calibrated, on the host. They serve for any graph. */
export class TopGq {
  private constructor(
    private readonly model: GraphNetwork,
    private readonly settings: Settings,
    private readonly groups: Groups,
    private readonly combinations: readonly CombinationRanges[],
    private readonly aggregations: readonly AggregationRanges[],
    private readonly values: ReadonlyMap<Variable, Float32Array>,
  ) {}

  /** Runs `model` once on its graph. */
  static async calibrate(
    model: GraphNetwork,
    features: Tensor,
    options: TopGqOptions = {},
  ): Promise<TopGq> {
    checkArguments('TopGq.calibrate(model, features, options)', arguments, 3);
    checkInstance('model', model, GraphNetwork, 'a GraphNetwork');
    checkDeviceGraph("the model's graph", model.graph);
    checkTensor('features', features);
    checkOptions('TopGq.calibrate', options, ['bits', 'index', 'mode', 'ranges', 'kinds']);
    const { bits = 8, index = 'toppin', ranges = 'groups', mode, kinds } = options;
    checkChoice('bits', bits, [4, 8]);
    checkChoice('index', index, Object.keys(nodeIndices));
    checkChoice('ranges', ranges, ['groups', 'tensor', 'run-time']);
    if (mode !== undefined)
      checkChoice('mode', mode, ranges === 'groups' ? ['dual', 'column'] : ['column']);
    const settings = { bits, index, ranges, byKind: kinds !== undefined };
    const groups = new Groups(keysOf(model.graph, settings, kinds), kinds);
    const measured = await measureRanges(
      model,
      features,
      groups,
      bits,
      ranges === 'groups' ? mode : 'column',
    );
    if (ranges === 'tensor') {
      for (const { steps } of measured.aggregations)
        steps.fill(steps.reduce((a, b) => Math.max(a, b)));
    }
    return new TopGq(
      model,
      settings,
      groups,
      measured.combinations,
      measured.aggregations,
      measured.values,
    );
  }

  get groupCount(): number {
    return this.groups.count;
  }

  /** Of each sparse product. */
  get modes(): Mode[] {
    return this.aggregations.map(({ nodeScales }) => (nodeScales ? 'dual' : 'column'));
  }

  /** Quantizes the weights and the edges, and looks up the ranges of each node, once for a graph. */
  on(graph: DeviceGraph, kinds?: ArrayLike<number>): QuantizedNetwork {
    checkArguments('on(graph, kinds)', arguments, 2);
    checkDeviceGraph('graph', graph);
    const { model, settings } = this;
    const blend = this.groups.blend(keysOf(graph, settings, kinds), kinds);
    const plan = graph.device.scope(() => ({
      bits: settings.bits,
      dynamic: settings.ranges === 'run-time',
      combinations: this.combinations.map((ranges) => this.#combination(graph, blend, ranges)),
      absorptions: this.aggregations.map((ranges) => this.#absorption(graph, blend, ranges)),
    }));
    // Biases and attention vectors stay in f32. Of the other weights, a pass needs only the shapes.
    const floats = new Map(
      [...this.values.keys()]
        .filter((weight) => this.combinations.every((site) => site.weight !== weight))
        .map((weight) => [weight, graph.device.keep(this.#upload(graph, weight))]),
    );
    const fixed = (weight: Variable) => variableOf(floats.get(weight) ?? weight);
    const calibrated = Object.assign(Object.create(model) as GraphNetwork, {
      weights: model.weights.map((layer) => layer.map(fixed)),
      biases: model.biases.map(fixed),
    });
    return new QuantizedNetwork(
      calibrated,
      graph,
      graph.device.keep(plan),
      [...floats.values()],
      blend.unseen,
    );
  }

  #upload({ device }: DeviceGraph, weight: Variable): Tensor {
    return device.tensor(this.values.get(weight) as Float32Array, weight.shape);
  }

  #combination(graph: DeviceGraph, blend: Blend, ranges: CombinationRanges): Combination {
    const { device, nodes } = graph;
    const { bits } = this.settings;
    const per = this.settings.ranges === 'tensor' ? 'tensor' : 'row';
    const [low, high] = [ranges.low, ranges.high].map((ends) =>
      device.tensor(blended(blend, ends), [nodes, 1]),
    );
    const scales = compute(
      lazy(high)
        .sub(low)
        .div(2 ** bits - 1),
    );
    return {
      weight: quantize(this.#upload(graph, ranges.weight), { kind: 'symmetric', bits, per }),
      scales,
      offsets: compute(lazy(scales).mulAdd(2 ** (bits - 1), low)),
    };
  }

  #absorption(graph: DeviceGraph, blend: Blend, ranges: AggregationRanges): Absorption {
    const { device, nodes } = graph;
    const steps = device.tensor(ranges.steps);
    const nodeScales =
      ranges.nodeScales && device.tensor(blended(blend, ranges.nodeScales), [nodes, 1]);
    if (ranges.aggregation === 'attention') return { steps, nodeScales };
    // A row's own factor changes none of its codes.
    const { inner, outer } = graph.factors(ranges.aggregation);
    const ofSources =
      inner && nodeScales ? compute(lazy(inner).mul(nodeScales)) : (inner ?? nodeScales);
    const { codes, scales } = quantizeEdges(
      graph,
      absorbed(graph, lazy(1), 1, ofSources),
      this.settings.bits,
    );
    return { steps, nodeScales, edges: { codes, scales: compute(lazy(scales).mul(outer ?? 1)) } };
  }
}
