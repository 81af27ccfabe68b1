// The hub's cache on disk, in the layout and with the variables of Python's huggingface_hub.
import { badInput } from '@lowbit/core';
import { accessing, writeFileAtomic } from '@lowbit/io/files';
import { createHash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { copyFile, mkdir, readFile, rm, symlink } from 'node:fs/promises';
import { homedir } from 'node:os';
import { dirname, join, relative } from 'node:path';
import type { SourceOptions } from './files.ts';
import { Unreachable } from './http.ts';
import { type HubFile, type Listing, Repository } from './hub.ts';

export interface Snapshot {
  /** Downloads the file if the cache lacks it. Undefined if there is none to be had. */
  pathOf(file: string): Promise<string | undefined>;
  /** Why only the cache is used, if so. */
  readonly offline?: string;
}

const isSet = (value = '') => /^(1|on|yes|true)$/i.test(value);

const firstLine = (path: string) =>
  readFile(path, 'utf8').then(
    (text) => text.trim() || undefined,
    () => undefined,
  );

function places() {
  const { env } = process;
  const expanded = (path: string) => path.replace(/^~(?=$|[/\\])/, homedir);
  const home = expanded(env.HF_HOME || join(env.XDG_CACHE_HOME || '~/.cache', 'huggingface'));
  return {
    cache: expanded(env.HF_HUB_CACHE || env.HUGGINGFACE_HUB_CACHE || join(home, 'hub')),
    token: expanded(env.HF_TOKEN_PATH || join(home, 'token')),
  };
}

async function repositoryOf(name: string, options: SourceOptions): Promise<Repository> {
  const { env } = process;
  const own = async () => env.HF_TOKEN?.trim() || firstLine(places().token);
  const token =
    options.token ?? (isSet(env.HF_HUB_DISABLE_IMPLICIT_TOKEN) ? undefined : await own());
  const endpoint = options.endpoint ?? (env.HF_ENDPOINT || undefined);
  const timeoutMs = Math.min(1000 * Number(env.HF_HUB_DOWNLOAD_TIMEOUT), 2 ** 31 - 1);
  return new Repository(
    name,
    { ...options, token, endpoint },
    timeoutMs > 0 ? timeoutMs : undefined,
  );
}

/** Passes the bytes on, and throws at their end unless they have the file's hash. */
async function* verified(
  parts: AsyncIterable<Uint8Array>,
  { size, hash }: HubFile,
  subject: string,
) {
  const sum =
    hash.length === 64 ? createHash('sha256') : createHash('sha1').update(`blob ${size}\0`);
  for await (const part of parts) {
    sum.update(part);
    yield part;
  }
  if (sum.digest('hex') !== hash)
    throw badInput(`${subject} was damaged on the way: its hash is wrong`);
}

async function link(blob: string, path: string): Promise<void> {
  await mkdir(dirname(path), { recursive: true });
  // A link whose blob was deleted.
  if (!existsSync(path)) await rm(path, { force: true });
  await symlink(relative(dirname(path), blob), path).catch(async (error: NodeJS.ErrnoException) => {
    // Another process made it, or the file system has no links.
    if (error.code !== 'EEXIST') await copyFile(blob, path);
  });
}

function onlineSnapshot(repository: Repository, listing: Listing, folder: string): Snapshot {
  const { name, revision } = repository;
  const { commit, files } = listing;
  const ref = join(folder, 'refs', revision);
  return {
    async pathOf(file) {
      const entry = files.get(file);
      if (!entry) return undefined;
      const path = join(folder, 'snapshots', commit, file);
      if (!existsSync(path)) {
        // A gated model hides its hashes, so the download is what says why.
        const isHash = /^([\da-f]{40}|[\da-f]{64})$/.test(entry.hash);
        const blob = join(folder, 'blobs', isHash ? entry.hash : 'unknown');
        if (!existsSync(blob))
          await writeFileAtomic(
            blob,
            verified(repository.download(listing, file), entry, `${name}: ${file}`),
          );
        await accessing('write', path, () => link(blob, path));
      }
      if (revision !== commit && (await firstLine(ref)) !== commit)
        await writeFileAtomic(ref, commit);
      return path;
    },
  };
}

/** The newest state of a model on the hub, or else the one that the cache has. */
export async function openSnapshot(name: string, options: SourceOptions): Promise<Snapshot> {
  const repository = await repositoryOf(name, options);
  const { revision } = repository;
  const folder = join(places().cache, `models--${name.replace('/', '--')}`);
  const variable = ['HF_HUB_OFFLINE', 'TRANSFORMERS_OFFLINE'].find((key) =>
    isSet(process.env[key]),
  );
  let offline = `${name}: ${variable} is set`;
  try {
    if (!variable) return onlineSnapshot(repository, await repository.list(), folder);
  } catch (error) {
    if (!(error instanceof Unreachable)) throw error;
    offline = error.message;
  }
  const commit = (await firstLine(join(folder, 'refs', revision))) ?? revision;
  const snapshot = join(folder, 'snapshots', commit);
  if (!existsSync(snapshot))
    throw badInput(`${offline}, and the model is neither a folder nor in the cache`);
  return {
    offline,
    pathOf: async (file) => (existsSync(join(snapshot, file)) ? join(snapshot, file) : undefined),
  };
}
