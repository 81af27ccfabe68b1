// What a graph network reads for each node: its features, or a learned embedding.
import { type Device, gather, type Tensor } from '@lowbit/core';
import { coreShapes, type Graph, partitionOrder, TtEmbedding } from '@lowbit/graph';
import { uploadIndices } from '@lowbit/graph/device-graph';
import type { DenseMatrix } from '@lowbit/io/matrix-market';
import { Embedding, type Initializer, type Module } from '@lowbit/nn';
import { shuffled } from '../data/order.ts';
import { allNodes } from './splits.ts';

export interface NodeInputs {
  readonly width: number;
  /** Turns what `of` gives into features. */
  readonly table?: Module;
  /** For these nodes, or for all. */
  of(ids?: Int32Array): Tensor;
}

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

export function featureInputs(device: Device, matrix: DenseMatrix, normalize: boolean): NodeInputs {
  const { values, rows, cols } = matrix;
  const all = device.tensor(normalize ? normalizedRows(matrix) : values, [rows, cols]);
  return { width: cols, of: (ids) => (ids ? gather(all, uploadIndices(device, ids)) : all) };
}

export function tableInputs(init: Initializer, nodes: number, dim: number): NodeInputs {
  const table = new Embedding(init, nodes, dim, { deviation: nodes ** -0.5 });
  return { width: dim, table, of: (ids = allNodes(nodes)) => uploadIndices(init.device, ids) };
}

/** Without `partition` the nodes are shuffled, as their ids may follow the graph by chance. */
export function tensorTrainInputs(
  init: Initializer,
  graph: Graph,
  { dim, rank, partition }: { dim: number; rank: number; partition: boolean },
): NodeInputs {
  const [{ nodes }, { seed }] = [graph, init];
  const rowFactors = coreShapes({ nodes, dim, rank }).map(([rows]) => rows);
  const order = partition ? partitionOrder(graph, rowFactors, { seed }) : shuffled(nodes, { seed });
  const table = new TtEmbedding(init, { nodes, dim, rank, order });
  return { width: dim, table, of: (ids = allNodes(nodes)) => table.digitsOf(ids) };
}
