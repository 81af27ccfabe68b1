// A model's files in Node: a folder, the hub through its cache on disk, or a URL.
import { badInput } from '@lowbit/core';
import { readText } from '@lowbit/io/files';
import { openSafetensors } from '@lowbit/io/tensor-file';
import { existsSync, statSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { lacking, type ModelFiles, type OpenFiles } from './files.ts';
import { openSnapshot, type Snapshot } from './hub-cache.ts';
import { isHubName } from './hub.ts';
import { urlFiles } from './web-files.ts';

function filesAt(name: string, address: string, { pathOf, offline }: Snapshot): ModelFiles {
  const reading =
    <T>(read: (path: string) => Promise<T>) =>
    async (file: string) => {
      const path = await pathOf(file);
      return path === undefined ? undefined : read(path);
    };
  return {
    name,
    address,
    text: reading(readText),
    tensors: reading(openSafetensors),
    lacks: (file) =>
      offline ? badInput(`${offline}, and the cache lacks ${file}`) : lacking(name, file),
  };
}

export const openLocalFiles: OpenFiles = async (source, options) => {
  const given = String(source);
  if (/^https?:\/\//.test(given)) return urlFiles(given, options);
  const name = given.startsWith('file://') ? fileURLToPath(given) : given;
  if (existsSync(name)) {
    if (!statSync(name).isDirectory())
      throw badInput(`${name} is a file, but a model is the folder that has its config.json`);
    const folder = resolve(name);
    if (options.revision !== undefined) throw badInput(`${name} is a folder, and has no revisions`);
    const pathOf = async (file: string) => [join(folder, file)].find((path) => existsSync(path));
    return filesAt(name, folder, { pathOf });
  }
  if (!isHubName(name)) throw badInput(`${name} is neither a folder nor a name on the hub`);
  return filesAt(name, name, await openSnapshot(name, options));
};
