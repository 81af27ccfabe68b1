// Which nodes train, validate and test.
import { badInput, uniformValues } from '@lowbit/core';
import { argsort } from '@lowbit/graph/tt-embedding/partition';
import type { GraphData } from '@lowbit/io/graph-data';

export type Splits = GraphData['splits'];

export const allNodes = (count: number) => new Int32Array(count).map((_, node) => node);

/** The labels of these nodes, and -1 for all others. */
export function labelsAt(labels: Int32Array, nodes: Iterable<number>): Int32Array {
  const masked = new Int32Array(labels.length).fill(-1);
  for (const node of nodes) masked[node] = labels[node];
  return masked;
}

/** All of `count` nodes but those of `val` and `test`. */
export function nodesOutside(count: number, { val, test }: Omit<Splits, 'train'>): Int32Array {
  const heldOut = new Uint8Array(count);
  for (const nodes of [val, test]) for (const node of nodes) heldOut[node] = 1;
  return allNodes(count).filter((node) => !heldOut[node]);
}

/**
 * The file's own, or else 60, 20 and 20 percent of the labelled nodes, whatever the run's seed. With
 * `full`, every labelled node outside `val` and `test` trains.
 */
export function splitsOf({ splits, labels }: GraphData, path: string, full: boolean): Splits {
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
  if (full) train = nodesOutside(labels.length, { val, test }).filter((node) => labels[node] >= 0);
  if (train.length === 0 || val.length + test.length === 0) {
    throw badInput(
      `${path}: no labelled node is left for ${train.length ? 'val or test' : 'train'}`,
    );
  }
  return { train, val: val.length > 0 ? val : test, test };
}

export function notesOnSplits(
  { splits: { train: given, val, test }, labels }: GraphData,
  { train }: Splits,
): string[] {
  const listed = given.length + val.length + test.length;
  if (listed === 0) return ['The labels name no splits, so 60, 20 and 20 percent are drawn'];
  const classes = new Set(train.map((node) => labels[node]));
  const unseen = [...val, ...test].filter((node) => !classes.has(labels[node])).length;
  return [
    ...(val.length === 0 ? ['There are no validation nodes, so the test nodes validate'] : []),
    ...(unseen > 0 ? [`No training node has the class of ${unseen} of the others`] : []),
  ];
}
