// Finds and reads the files of a graph in Node.
import { badInput } from '@lowbit/core';
import { readdir, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { accessing, readText } from './files.ts';
import { type GraphData, parseGraph } from './graph-data.ts';

const words = { edges: /edge|adjacency/i, labels: /label/i, features: /feat/i };
const hiddenOrBackup = /^[.~]|(~|\.bak|\.md)$/i;

/** Reads a folder with an edge list, a file of labels and, if there is one, a matrix of features. */
export async function readGraph(folder: string): Promise<GraphData> {
  if (!(await accessing('read', folder, () => stat(folder))).isDirectory()) {
    throw badInput(`${folder} is a file: name the folder that holds the edges and the labels`);
  }
  const names = (await accessing('read', folder, () => readdir(folder))).sort();
  async function read(part: keyof typeof words) {
    const similar = names.filter((name) => words[part].test(name) && !hiddenOrBackup.test(name));
    const exact = similar.filter((name) => name.toLowerCase().startsWith(`${part}.`));
    const found = exact.length > 0 ? exact : similar;
    if (found.length > 1)
      throw badInput(`${folder} has several files of ${part}: ${found.join(', ')}`);
    if (found.length === 0) return undefined;
    const file = join(folder, found[0]);
    return { file, text: await readText(file) };
  }
  const [edges, labels] = [await read('edges'), await read('labels')];
  if (!edges || !labels) {
    const part = edges ? 'labels' : 'edges';
    throw badInput(`${folder} has no file of ${part}, such as ${part}.csv`);
  }
  return parseGraph({ edges, labels, features: await read('features') });
}
