// Safetensors files in Node. Only the tensors that are asked for are read, so a file may be huge.
import { badInput, checkOptions, type HostTensor } from '@lowbit/core';
import { constants } from 'node:buffer';
import { open, stat } from 'node:fs/promises';
import { resolve } from 'node:path';
import { pathOf } from './arguments.ts';
import { versionOf } from './data-file.ts';
import { accessing, writeFileAtomic } from './files.ts';
import {
  checkBytes,
  describeEntry,
  findEntry,
  headerLength,
  lengthFieldBytes,
  parseHeader,
  quoted,
  safetensorsHead,
  type TensorEntry,
  tensorOf,
} from './safetensors.ts';
import { findShards } from './shards.ts';

/** One read of Node takes less than 2 GiB. */
const chunkBytes = 2 ** 30;

/** What `openSafetensors` gives: a file, or a set of shards, whose tensors are read on demand. */
export interface TensorFile {
  /** Every tensor by name, with the file that holds it. */
  readonly entries: ReadonlyMap<string, TensorEntry & { readonly file: string }>;
  /** Where shards give one key different values, the first shard's. */
  readonly metadata: Readonly<Record<string, string>>;
  /** The safetensors files that were opened. */
  readonly files: readonly string[];
  /** The type and shape that `read` gives, without reading. */
  describe(name: string): Omit<HostTensor, 'bytes'>;
  /** Converts a type that lowbit lacks, such as I64 or F64, and throws if a value does not fit. */
  read(name: string): Promise<HostTensor>;
  /** The bytes as they are in the file, of any type. */
  readStored(name: string): Promise<Uint8Array>;
}

/** A tensor to write. If `bytes` is a function, it is called when the writer gets to that tensor. */
export interface TensorSource extends Omit<HostTensor, 'bytes'> {
  readonly bytes: Uint8Array | (() => Uint8Array | Promise<Uint8Array>);
}

async function openShard(path: string) {
  const absolute = resolve(path);
  const stats = await accessing('read', path, () => stat(absolute));
  if (!stats.isFile()) throw badInput(`cannot read ${path}: it is not a regular file`);
  const readRange = (start: number, end: number) =>
    accessing('read', path, async () => {
      const bytes = new Uint8Array(end - start);
      const file = await open(absolute);
      try {
        let done = 0;
        for (let count = 1; count > 0 && done < bytes.length; done += count) {
          const chunk = bytes.subarray(done, done + chunkBytes);
          count = (await file.read(chunk, { position: start + done })).bytesRead;
        }
        // The header's offsets would give another file's bytes as this tensor.
        if (done < bytes.length || versionOf(await file.stat()) !== versionOf(stats))
          throw badInput(`${path}: it has changed since it was opened`);
      } finally {
        await file.close();
      }
      return bytes;
    });
  const start = await readRange(0, Math.min(lengthFieldBytes, stats.size));
  const dataStart = lengthFieldBytes + headerLength(start, stats.size, path);
  const header = parseHeader(await readRange(lengthFieldBytes, dataStart), stats.size, path);
  return { ...header, readRange };
}

/**
 * Reads and checks the headers of a file, of the shards that an index names, or of a folder with
 * either. Nothing stays open, so there is nothing to close.
 */
export async function openSafetensors(path: string | URL): Promise<TensorFile>;
export async function openSafetensors(given: unknown, ...extra: unknown[]): Promise<TensorFile> {
  const path = pathOf('openSafetensors', given, extra);
  const { files, index } = await findShards(path);
  const entries = new Map<string, TensorEntry & { file: string }>();
  const readers = new Map<string, () => Promise<Uint8Array>>();
  let metadata = {};
  for (const file of files) {
    const shard = await openShard(file);
    metadata = { ...shard.metadata, ...metadata };
    for (const [name, entry] of shard.entries) {
      if ((index?.fileOf.get(name) ?? file) !== file) continue;
      const other = entries.get(name)?.file;
      if (other !== undefined)
        throw badInput(`${other} and ${file} both have a tensor ${quoted(name)}; name one file`);
      entries.set(name, { ...entry, file });
      readers.set(name, async () => {
        const length = entry.end - entry.start;
        if (length <= constants.MAX_LENGTH) return shard.readRange(entry.start, entry.end);
        throw badInput(
          `${file}: tensor ${quoted(name)} has ${length} bytes, and an array of this Node holds ${constants.MAX_LENGTH}; use Node 22 or later`,
        );
      });
    }
  }
  for (const [name, file] of index?.fileOf ?? []) {
    if (!entries.has(name))
      throw badInput(`${file}: it lacks tensor ${quoted(name)}, which ${index?.path} puts there`);
  }
  const describe = (name: string) => describeEntry(findEntry(entries, name, path), name, path);
  const readStored = async (name: string) => findEntry(readers, name, path)();
  return {
    entries,
    metadata,
    files,
    describe,
    readStored,
    async read(name) {
      describe(name);
      return tensorOf(findEntry(entries, name, path), await readStored(name), name, path);
    },
  };
}

/** Every tensor of what {@link openSafetensors} opens, and its metadata. */
export async function readSafetensors(
  path: string | URL,
): Promise<{ tensors: Record<string, HostTensor>; metadata: TensorFile['metadata'] }>;
export async function readSafetensors(path: unknown, ...extra: unknown[]) {
  const { entries, metadata, read } = await openSafetensors(pathOf('readSafetensors', path, extra));
  const tensors: [string, HostTensor][] = [];
  for (const name of entries.keys()) tensors.push([name, await read(name)]);
  return { tensors: Object.fromEntries(tensors), metadata };
}

/**
 * Replaces the file in one step, or leaves it as it was. Arrays are copied at the call, so they may
 * change while it writes. Give functions to hold only one tensor in memory at a time.
 */
export async function writeSafetensors(
  path: string | URL,
  tensors: Readonly<Record<string, TensorSource>>,
  metadata?: Readonly<Record<string, string>>,
): Promise<void>;
export async function writeSafetensors(
  given: unknown,
  tensors: Readonly<Record<string, TensorSource>>,
  metadata?: Readonly<Record<string, string>>,
  options?: object,
): Promise<void> {
  const path = pathOf('writeSafetensors', given);
  checkOptions('writeSafetensors', options, []);
  const { head, inOrder } = safetensorsHead(tensors, metadata);
  const sources = inOrder.map(([name, { dtype, shape, bytes }]) => {
    const layout = { dtype, shape: [...shape] };
    if (typeof bytes === 'function') return async () => checkBytes(name, layout, await bytes());
    const copy = new Uint8Array(checkBytes(name, layout, bytes));
    return () => copy;
  });
  // The caller's own error must not be worded as one of the file system.
  let failure: { error: unknown } | undefined;
  async function* parts() {
    yield head;
    for (const source of sources) {
      let bytes: Uint8Array;
      try {
        bytes = await source();
      } catch (error) {
        failure = { error };
        throw error;
      }
      yield bytes;
    }
  }
  await writeFileAtomic(path, parts()).catch((error: unknown) => {
    throw failure ? failure.error : error;
  });
}
