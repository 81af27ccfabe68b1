import {
  badInput,
  bytesOf,
  checkArguments,
  checkChoice,
  checkDevice,
  checkInstance,
  type Device,
  dispose,
  gather,
  type Tensor,
} from '@lowbit/core';
import { checkGraph, degreeOf, type Graph, reversed } from './graph.ts';

/** A sparse matrix's pattern, as the kernels take it. */
export interface Adjacency {
  readonly rowStarts: Tensor;
  readonly columns: Tensor;
  /** Where each entry's values lie in a tensor of edges, if not in its own order. */
  readonly edgeIds?: Tensor;
  /** One more than the greatest of `columns`, if that is known. */
  readonly sources?: number;
}

/** `into` has a row for the edges into each node, and `outOf` for those that leave it. */
export type Direction = 'into' | 'outOf';

/** How a node's neighbours are weighted: by the roots of both degrees, by its own, or not at all. */
export type Aggregation = 'gcn' | 'mean' | 'sum';

const directions: readonly Direction[] = ['into', 'outOf'];
const aggregations: readonly Aggregation[] = ['gcn', 'mean', 'sum'];

export function checkDeviceGraph(name: string, graph: DeviceGraph): void {
  checkInstance(name, graph, DeviceGraph, 'a DeviceGraph');
}

export function uploadIndices(device: Device, values: Int32Array, shape = [values.length]): Tensor {
  return device.upload({ dtype: 'i32', shape, bytes: bytesOf(values) });
}

/** A graph on a device. Each form of it is made when first needed, and kept until `dispose`. */
export class DeviceGraph {
  readonly nodes: number;
  readonly edges: number;
  readonly #forms = new Map<string, unknown>();

  constructor(
    readonly device: Device,
    readonly host: Graph,
  ) {
    checkArguments('DeviceGraph(device, graph)', arguments, 2);
    checkDevice(device);
    checkGraph(host);
    this.nodes = host.nodes;
    this.edges = host.columns.length;
    if (this.edges === 0) throw badInput('the graph has no edge, not even a self-loop');
    const { rowStarts, columns } = host;
    const rises = rowStarts.every((start, node) =>
      node === 0 ? start === 0 : start >= rowStarts[node - 1],
    );
    if (!rises || columns.some((node) => node < 0 || node >= host.nodes))
      throw badInput("the graph's rowStarts must rise from 0, and its columns must be nodes");
  }

  /** Tensors of edges are in the order of `into`. */
  adjacency(direction: Direction): Adjacency {
    checkArguments('adjacency(direction)', arguments, 1);
    checkChoice('direction', direction, directions);
    return this.#form(direction, () => {
      const edgeIds = direction === 'outOf' ? new Int32Array(this.edges) : undefined;
      const { rowStarts, columns } = edgeIds ? reversed(this.host, edgeIds) : this.host;
      return {
        rowStarts: uploadIndices(this.device, rowStarts),
        columns: uploadIndices(this.device, columns),
        edgeIds: edgeIds && uploadIndices(this.device, edgeIds),
        sources: 1 + columns.reduce((most, node) => Math.max(most, node)),
      };
    });
  }

  /** Nodes by edges: a product with it sums a tensor of edges at each node. */
  incidence(direction: Direction): Adjacency {
    checkArguments('incidence(direction)', arguments, 1);
    const { rowStarts, edgeIds } = this.adjacency(direction);
    const inOrder = () =>
      uploadIndices(
        this.device,
        this.host.columns.map((_, edge) => edge),
      );
    return { rowStarts, columns: edgeIds ?? this.#form('edges', inOrder), sources: this.edges };
  }

  /** The aggregation is `diag(outer) A diag(inner)`. Each is `[nodes, 1]`, or absent for ones. */
  factors(aggregation: Aggregation): { inner?: Tensor; outer?: Tensor } {
    checkArguments('factors(aggregation)', arguments, 1);
    checkChoice('aggregation', aggregation, aggregations);
    const { host, nodes, device } = this;
    if (aggregation === 'sum' && !host.sampled) return {};
    return this.#form(aggregation, () => {
      const column = (factor: (own: number, whole: number) => number) => {
        const factors = new Float32Array(nodes).map((_, node) => {
          const own = degreeOf(host, node);
          return factor(own || 1, (host.degrees?.[node] ?? own) || 1);
        });
        return device.tensor(factors, [nodes, 1]);
      };
      if (aggregation === 'mean') return { outer: column((own) => 1 / own) };
      if (aggregation === 'sum') return { outer: column((own, whole) => whole / own) };
      const inner = column((_, whole) => whole ** -0.5);
      return { inner, outer: host.sampled ? column((own, whole) => whole ** 0.5 / own) : inner };
    });
  }

  /** For each entry of that direction's adjacency, the factor of the node in its column. */
  columnFactors(aggregation: Aggregation, direction: Direction): Tensor | undefined {
    checkArguments('columnFactors(aggregation, direction)', arguments, 2);
    const factors = this.factors(aggregation)[direction === 'into' ? 'inner' : 'outer'];
    const { columns } = this.adjacency(direction);
    return factors && this.#form(`${aggregation} ${direction}`, () => gather(factors, columns));
  }

  dispose(): void {
    dispose(this.#forms);
    this.#forms.clear();
  }

  #form<T>(name: string, make: () => T): T {
    if (!this.#forms.has(name)) this.#forms.set(name, this.device.keep(this.device.scope(make)));
    return this.#forms.get(name) as T;
  }
}
