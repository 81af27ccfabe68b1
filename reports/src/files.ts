// The part of the package that needs Node.
import { badInput } from '@lowbit/core';
import { accessing, readText } from '@lowbit/io/files';
import { readdir, stat } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { naturalOrder } from './collections.ts';
import { parseResults } from './parse.ts';
import type { Source } from './report.ts';
import type { Results } from './schema.ts';

export async function readResults(path: string): Promise<Results> {
  return parseResults(await readText(path), path);
}

export const isFolder = (path: string) =>
  stat(path).then(
    (entry) => entry.isDirectory(),
    () => false,
  );

async function resultFilesIn(folder: string): Promise<string[]> {
  const entries = await accessing('read', folder, () => readdir(folder, { recursive: true }));
  const files = entries.filter((entry) => basename(entry) === 'results.json').sort(naturalOrder);
  if (files.length === 0) throw badInput(`${folder}: this folder holds no results.json`);
  return files.map((file) => join(folder, file));
}

/** Reads result files. A folder stands for every `results.json` below it. */
export async function readSources(paths: readonly string[]): Promise<Source[]> {
  const sources: Source[] = [];
  for (const path of paths) {
    for (const name of (await isFolder(path)) ? await resultFilesIn(path) : [path]) {
      sources.push({ name, results: await readResults(name) });
    }
  }
  return sources;
}

/** The script that draws the HTML page. The path holds both here and in dist/lib. */
export function readPageScript(page: 'report' | 'training' = 'report'): Promise<string> {
  return readText(fileURLToPath(new URL(`../../dist/assets/${page}-page.js`, import.meta.url)));
}
