// Finds and reads the files of a graph in Node.
import { badInput } from '@lowbit/core';
import { readdir, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { pathOf } from './arguments.ts';
import { openData } from './data-file.ts';
import { accessing } from './files.ts';
import { type GraphData, parseGraph } from './graph-data.ts';
import { noteOn } from './wording.ts';

/** What each file's name has in it. A later pattern counts only if no name fits an earlier one. */
const patterns = {
  edges: [/^edges\./i, /edge|adjacency|adj[_-]?list/i, /^(adj|links)\.|\.ncol\b/i],
  labels: [/^labels\./i, /label/i, /target|class|^y\./i, /^nodes?\./i],
  features: [/^features\./i, /feat/i, /^x\./i],
};
const hiddenOrBackup = /^[.~]|(~|\.bak|\.md)$/i;
/** As OGB has them beside the others: counts, and what belongs to edges. */
const aside = /^num[_-]|edges?[_-]?(feat|attr|label|weight|type|year)/i;

/** Reads a folder with a graph's edges, its labels and, if it has them, its features. */
export async function readGraph(folder: string | URL): Promise<GraphData>;
export async function readGraph(given: unknown, ...extra: unknown[]): Promise<GraphData> {
  const folder = pathOf('readGraph', given, extra);
  if (!(await accessing('read', folder, () => stat(folder))).isDirectory()) {
    throw badInput(`${folder} is a file: name the folder that holds the edges and the labels`);
  }
  const entries = await accessing('read', folder, () => readdir(folder, { withFileTypes: true }));
  let unused = entries
    .filter((entry) => !entry.isDirectory() && !hiddenOrBackup.test(entry.name))
    .map(({ name }) => name)
    .sort();
  async function open(part: keyof typeof patterns) {
    const pools = [unused.filter((name) => !aside.test(name)), part === 'edges' ? unused : []];
    const found = pools
      .flatMap((names) =>
        patterns[part].map((pattern) => names.filter((name) => pattern.test(name))),
      )
      .find(({ length }) => length > 0);
    if (!found) return undefined;
    if (found.length > 1)
      throw badInput(`${folder} has several files of ${part}: ${found.join(', ')}`);
    unused = unused.filter((name) => name !== found[0]);
    return (await openData(join(folder, found[0]))).text();
  }
  const [edges, features, labels] = [
    await open('edges'),
    await open('features'),
    await open('labels'),
  ];
  if (!edges || !labels) {
    const part = edges ? 'labels' : 'edges';
    throw badInput(`${folder} has no file of ${part}, such as ${part}.csv`);
  }
  const graph = parseGraph({ edges, labels, features });
  const others = unused.filter((name) => /\.(csv|tsv|mtx|npy|npz|json|gz)$/i.test(name));
  return { ...graph, notes: [...graph.notes, ...noteOn(`${folder}: files not read`, others)] };
}
