// Finds the files of a model that is stored as several safetensors files.
import { badInput, isRecord } from '@lowbit/core';
import { readdir, stat } from 'node:fs/promises';
import { dirname, isAbsolute, join } from 'node:path';
import { accessing, readText } from './files.ts';
import { quoted } from './safetensors.ts';

export interface Shards {
  files: string[];
  /** The path of the index, and the file that it names for each tensor. */
  index?: { path: string; fileOf: Map<string, string> };
}

async function readIndex(path: string): Promise<Shards> {
  const text = await readText(path, { maxBytes: 100_000_000 });
  let json: unknown;
  try {
    json = JSON.parse(text);
  } catch {
    throw badInput(`${path}: not an index of safetensors files: it is not valid JSON`);
  }
  const map = isRecord(json) ? json.weight_map : undefined;
  if (!isRecord(map))
    throw badInput(`${path}: not an index of safetensors files: it has no weight_map`);
  const fileOf = new Map<string, string>();
  for (const [name, file] of Object.entries(map)) {
    if (typeof file !== 'string' || isAbsolute(file) || file.split(/[/\\]/).includes('..'))
      throw badInput(`${path}: tensor ${quoted(name)} must be in a file of the index's folder`);
    fileOf.set(name, join(dirname(path), file));
  }
  return { files: [...new Set(fileOf.values())].sort(), index: { path, fileOf } };
}

/** `path` is a safetensors file, an index of shards, or a folder with either. */
export async function findShards(path: string): Promise<Shards> {
  const stats = await accessing('read', path, () => stat(path));
  if (!stats.isDirectory())
    return /\.index\.(\w+\.)?json$/i.test(path) ? readIndex(path) : { files: [path] };
  const names = (await accessing('read', path, () => readdir(path))).sort();
  const matching = (pattern: RegExp) =>
    names.filter((name) => !name.startsWith('.') && pattern.test(name));
  const indexes = matching(/\.safetensors\.index\.(\w+\.)?json$/i);
  if (indexes.length > 1)
    throw badInput(`${path}: it has several indexes; name one of ${indexes.join(', ')}`);
  if (indexes.length === 1) return readIndex(join(path, indexes[0]));
  const files = matching(/\.safetensors$/i);
  if (files.length === 0)
    throw badInput(`cannot read ${path}: it is a folder with no .safetensors file`);
  for (const file of files) {
    const [, start, total] = /^(.*-)\d+-of-(\d+)\.safetensors$/.exec(file) ?? ['', ''];
    const found = files.filter((other) => other.startsWith(start)).length;
    if (found < Number(total))
      throw badInput(`${path}: ${file} is one of ${Number(total)} shards, but it has ${found}`);
  }
  return { files: files.map((file) => join(path, file)) };
}
