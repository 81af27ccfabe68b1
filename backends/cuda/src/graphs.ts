import { LowbitError } from '@lowbit/core';
import type { Gpu } from './addon.ts';
import { LaunchList } from './launch-list.ts';

/** The driver holds a few KiB for each node. */
const [maxGraphs, maxNodes] = [64, 32_768];
const maxSightings = 1024;

interface Graph {
  readonly handle: number;
  /** What its nodes hold. */
  readonly launches: LaunchList;
  lastRun: number;
}

/** Keeps a CUDA graph for each sequence of kernels that comes a second time. */
export class GraphCache {
  /** Calls that have changed or launched a graph. */
  calls = 0;
  /** The least recently run first. */
  readonly #graphs = new Map<number, Graph>();
  /** When each sequence without a graph came last. One that the driver has refused has NaN. */
  readonly #sightings = new Map<number, number>();
  #nodes = 0;
  #now = 0;

  constructor(private readonly gpu: Gpu) {}

  /**
   * Queues the launches as a graph, or gives false and queues nothing. `piece` is their place in
   * their step, since a model's layers make pieces that are alike but for every address.
   */
  run(launches: LaunchList, piece: number): boolean {
    const key = launches.hash + 2 ** 32 * piece;
    this.#now++;
    try {
      const graph = this.#graphs.get(key);
      if (!(graph ? this.#update(graph, launches) : this.#create(key, launches))) return false;
      const ready = this.#graphs.get(key) as Graph;
      this.gpu.launchGraph(ready.handle);
      this.calls++;
      ready.lastRun = this.#now;
      this.#graphs.delete(key);
      this.#graphs.set(key, ready);
      return true;
    } catch (error) {
      if (!(error instanceof LowbitError)) throw error;
      // Single launches need no memory, and show any lasting fault again.
      this.#destroy(key);
      this.#sightings.set(key, NaN);
      return false;
    }
  }

  #update(graph: Graph, launches: LaunchList): boolean {
    const changed = launches.changesFrom(graph.launches);
    for (const index of changed ?? []) {
      this.#setNode(graph, launches, index);
      graph.launches.update(launches, index);
    }
    return changed !== undefined;
  }

  #create(key: number, launches: LaunchList): boolean {
    const seen = this.#sightings.get(key);
    if (Number.isNaN(seen)) return false;
    if (seen === undefined || !this.#makeRoom(launches.length, seen)) {
      if (this.#sightings.size >= maxSightings) this.#sightings.clear();
      this.#sightings.set(key, this.#now);
      return false;
    }
    const graph = { handle: this.gpu.createGraph(), launches: new LaunchList(), lastRun: 0 };
    graph.launches.copyFrom(launches);
    this.#sightings.delete(key);
    this.#graphs.set(key, graph);
    this.#nodes += launches.length;
    for (let index = 0; index < launches.length; index++) this.#setNode(graph, launches, index);
    return true;
  }

  /** Graphs that have run since `seen` stay, or a loop too long for the cache would keep rebuilding. */
  #makeRoom(nodes: number, seen: number): boolean {
    for (const [key, { lastRun }] of this.#graphs) {
      if (this.#graphs.size < maxGraphs && this.#nodes + nodes <= maxNodes) break;
      if (lastRun > seen) return false;
      this.#destroy(key);
    }
    return true;
  }

  #setNode({ handle }: Graph, launches: LaunchList, index: number): void {
    this.gpu.setGraphNode(handle, index, ...launches.at(index));
    this.calls++;
  }

  #destroy(key: number): void {
    const graph = this.#graphs.get(key);
    if (!graph) return;
    this.#graphs.delete(key);
    this.#nodes -= graph.launches.length;
    this.gpu.destroyGraph(graph.handle);
  }
}
