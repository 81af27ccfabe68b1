// The graphs that a network runs on: the whole, a subgraph for each split, or a sample for each step.
import type { Device, RandomSource, Tensor } from '@lowbit/core';
import { DeviceGraph, type Graph, inducedSubgraph, sampleNeighbours } from '@lowbit/graph';
import { batchOrder } from '../data/order.ts';
import type { NodeInputs } from './inputs.ts';
import { allNodes, labelsAt, nodesOutside, type Splits } from './splits.ts';

export interface Part {
  readonly graph: DeviceGraph;
  /** Each node's id in the whole graph, unless this is it. */
  readonly ids?: Int32Array;
  /** -1 for a node that is not scored. */
  readonly labels: Int32Array;
  input(): Tensor;
}

/** Makes its tensors at the first call, by when a checkpoint has restored a tensor train's order. */
export function keptOnce<T>(device: Device, make: () => T): () => T {
  let kept: T | undefined;
  return () => (kept ??= device.keep(device.scope(make)));
}

/** If `inductive`, training sees no validation or test node, and each of those splits sees only itself. */
export function partsOf(
  device: Device,
  inputs: NodeInputs,
  data: { graph: Graph; labels: Int32Array; splits: Splits },
  inductive: boolean,
): { train: Part; val: Part; test?: Part } {
  const { splits } = data;
  const viewOf = ({ graph, ids }: { graph: Graph; ids?: Int32Array }) => ({
    graph: new DeviceGraph(device, graph),
    ids,
    input: keptOnce(device, () => inputs.of(ids)),
  });
  const whole = inductive ? undefined : viewOf(data);
  function partOf(scored: Int32Array, seen = scored): Part {
    const view = whole ?? viewOf(inducedSubgraph(data.graph, seen));
    const labels = labelsAt(data.labels, scored);
    return { ...view, labels: view.ids?.map((id) => labels[id]) ?? labels };
  }
  return {
    train: partOf(splits.train, nodesOutside(data.graph.nodes, splits)),
    val: partOf(splits.val),
    test: splits.test.length > 0 ? partOf(splits.test) : undefined,
  };
}

/**
 * Gives `size` of the scored nodes of `part` with a sample of their neighbours, from the batch's number
 * alone. Each call frees the graph of the call before.
 */
export function minibatchesOf(
  part: Part,
  inputs: NodeInputs,
  { size, fanOuts }: { size: number; fanOuts: readonly number[] },
  [ordering, sampling]: readonly RandomSource[],
): (batch: number) => Part {
  const { device, host } = part.graph;
  const scored = allNodes(host.nodes).filter((node) => part.labels[node] >= 0);
  const placesOf = batchOrder(scored.length, Math.min(size, scored.length), ordering);
  let graph: DeviceGraph | undefined;
  return (batch) => {
    // A batch that spans two epochs may hold a node twice.
    const seeds = new Set(placesOf(batch).map((place) => scored[place]));
    const sample = sampleNeighbours(host, seeds, fanOuts, { ...sampling, step: batch });
    const ids = sample.ids.map((node) => part.ids?.[node] ?? node);
    graph?.dispose();
    graph = new DeviceGraph(device, sample.graph);
    const labels = sample.ids.map((node, place) => (place < seeds.size ? part.labels[node] : -1));
    return { graph, ids, labels, input: () => inputs.of(ids) };
  };
}
