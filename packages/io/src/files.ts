// File access for Node. Every failure is a `bad-input` error that names the file and the cause.
import { badInput, LowbitError, messageOf } from '@lowbit/core';
import { randomUUID } from 'node:crypto';
import { createReadStream } from 'node:fs';
import {
  access,
  constants,
  mkdir,
  open,
  readFile,
  realpath,
  rename,
  rm,
  stat,
  writeFile,
} from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { gunzipSync } from 'node:zlib';
import { decodeText } from './text.ts';

const causes: Record<string, string | undefined> = {
  EACCES: 'permission denied',
  EDQUOT: 'the disk quota is used up',
  EEXIST: 'a part of the path is a file, not a folder',
  EFBIG: 'the file would pass the size limit',
  EISDIR: 'it is a folder',
  ENAMETOOLONG: 'the name is too long',
  ENOENT: 'no such file',
  ENOSPC: 'the disk is full',
  ENOTDIR: 'a part of the path is a file, not a folder',
  EPERM: 'permission denied',
  EROFS: 'the file system is read-only',
};

/** Runs `work`, and words a failure of the file system as `cannot <action> <path>: <cause>`. */
export async function accessing<T>(
  action: 'read' | 'write',
  path: string,
  work: () => Promise<T>,
): Promise<T> {
  try {
    return await work();
  } catch (error) {
    if (error instanceof LowbitError) throw error;
    const cause = causes[(error as NodeJS.ErrnoException).code ?? ''] ?? messageOf(error);
    throw new LowbitError('bad-input', `cannot ${action} ${path}: ${cause}`, { cause: error });
  }
}

const defaultMaxBytes = 500 * 2 ** 20;

/** Reads a file or a pipe. */
export function readBytes(path: string, { maxBytes = defaultMaxBytes } = {}): Promise<Uint8Array> {
  return accessing('read', path, async () => {
    const checkSize = (bytes: number) => {
      if (bytes > maxBytes) throw badInput(`${path}: larger than the limit of ${maxBytes} bytes`);
    };
    const status = await stat(path);
    checkSize(status.size);
    // One buffer, where chunks that are joined would hold the file twice.
    if (status.isFile() && status.size > 0 && status.size < 2 ** 31) return readFile(path);
    const chunks: Buffer[] = [];
    let total = 0;
    for await (const chunk of createReadStream(path, { highWaterMark: 2 ** 20 })) {
      checkSize((total += (chunk as Buffer).length));
      chunks.push(chunk as Buffer);
    }
    return Buffer.concat(chunks);
  });
}

/** As {@link readBytes}, but gzip is unpacked, whatever the file's name. The limit holds for both. */
export async function readUnpacked(
  path: string,
  { maxBytes = defaultMaxBytes } = {},
): Promise<Uint8Array> {
  const bytes = await readBytes(path, { maxBytes });
  if (bytes[0] !== 0x1f || bytes[1] !== 0x8b) return bytes;
  try {
    return gunzipSync(bytes, { maxOutputLength: maxBytes, chunkSize: 2 ** 20 });
  } catch (error) {
    if (error instanceof RangeError)
      throw badInput(`${path}: unpacks to more than the limit of ${maxBytes} bytes`);
    throw badInput(`${path}: damaged gzip data: ${messageOf(error)}`);
  }
}

/** Reads a text file or a pipe, gzipped or not: see {@link decodeText}. */
export async function readText(path: string, limits: { maxBytes?: number } = {}): Promise<string> {
  return decodeText(await readUnpacked(path, limits), path);
}

/** Makes the folder of `path`, and throws unless a file can be put there. Call it before long work. */
export function prepareToWrite(path: string): Promise<void> {
  return accessing('write', path, async () => {
    if (path === '') throw badInput('the name of the file to write is empty');
    await mkdir(dirname(path), { recursive: true });
    await access(dirname(path), constants.W_OK);
    const existing = await stat(path).catch(() => undefined);
    if (existing && !existing.isFile()) {
      const cause = existing.isDirectory() ? causes.EISDIR : 'it is not a regular file';
      throw badInput(`cannot write ${path}: ${cause}`);
    }
  });
}

/** Throws if `output` is one of `inputs`, by any name or link. */
export async function checkNotInput(
  output: string,
  inputs: readonly (string | undefined)[],
): Promise<void> {
  const identityOf = async (path: string) => {
    const status = await stat(path, { bigint: true }).catch(() => undefined);
    // Some network file systems give every file the number 0.
    return status && (status.ino === 0n ? realpath(path) : `${status.dev}:${status.ino}`);
  };
  const written = await identityOf(output);
  for (const input of written === undefined ? [] : inputs) {
    if (input !== undefined && (await identityOf(input)) === written)
      throw badInput(`cannot write ${output}: it is the input ${input}; choose another name`);
  }
}

/** Windows refuses a rename while a virus scanner or a reader has either file open. */
async function renameWithRetries(from: string, to: string): Promise<void> {
  for (let waitMs = 10; ; waitMs *= 2) {
    try {
      return await rename(from, to);
    } catch (error) {
      const isBusy = ['EPERM', 'EACCES', 'EBUSY'].includes(
        (error as NodeJS.ErrnoException).code ?? '',
      );
      if (process.platform !== 'win32' || !isBusy || waitMs > 5000) throw error;
      await sleep(waitMs);
    }
  }
}

/**
 * Replaces `path` in one step, making its folder first. On any failure, a disk that fills up
 * half-way included, the old file stays. Several byte arrays are written end to end, as they come.
 */
export async function writeFileAtomic(
  path: string,
  data: string | Uint8Array | Iterable<Uint8Array> | AsyncIterable<Uint8Array>,
): Promise<void> {
  await prepareToWrite(path);
  await accessing('write', path, async () => {
    const target = await realpath(path).catch(() => path);
    const old = await stat(target).catch(() => undefined);
    const draft = join(dirname(target), `.${randomUUID()}.tmp`);
    try {
      const file = await open(draft, 'wx', old?.mode);
      try {
        await writeFile(file, data);
        await file.sync();
      } finally {
        await file.close();
      }
      await renameWithRetries(draft, target);
    } finally {
      await rm(draft, { force: true });
    }
  });
}
