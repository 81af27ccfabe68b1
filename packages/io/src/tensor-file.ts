// Safetensors files in Node. Only the tensors that are asked for are read, so a file may be huge.
import { badInput, type HostTensor } from '@lowbit/core';
import { open, stat } from 'node:fs/promises';
import { accessing, writeFileAtomic } from './files.ts';
import {
  findTensor,
  headerLength,
  lengthFieldBytes,
  parseHeader,
  type SafetensorsHeader,
  safetensorsParts,
} from './safetensors.ts';

/** One read of Node takes less than 2 GiB. */
const chunkBytes = 2 ** 30;

export interface TensorFile extends SafetensorsHeader {
  /** A tensor's type and shape, without reading it. */
  describe(name: string): Omit<HostTensor, 'bytes'>;
  read(name: string): Promise<HostTensor>;
}

function readRange(path: string, start: number, end: number): Promise<Uint8Array> {
  return accessing('read', path, async () => {
    const bytes = new Uint8Array(end - start);
    const file = await open(path);
    try {
      for (let done = 0; done < bytes.length;) {
        const { bytesRead } = await file.read(bytes.subarray(done, done + chunkBytes), {
          position: start + done,
        });
        if (bytesRead === 0) throw badInput(`${path}: truncated while it was being read`);
        done += bytesRead;
      }
    } finally {
      await file.close();
    }
    return bytes;
  });
}

/** Reads and checks the header. Nothing stays open. */
export async function openSafetensors(path: string): Promise<TensorFile> {
  const stats = await accessing('read', path, () => stat(path));
  if (!stats.isFile()) {
    throw badInput(
      `cannot read ${path}: it is ${stats.isDirectory() ? 'a folder' : 'not a regular file'}`,
    );
  }
  const start = await readRange(path, 0, Math.min(lengthFieldBytes, stats.size));
  const dataStart = lengthFieldBytes + headerLength(start, stats.size, path);
  const header = parseHeader(await readRange(path, lengthFieldBytes, dataStart), stats.size, path);
  return {
    ...header,
    describe(name) {
      const { dtype, shape } = findTensor(header, name, path);
      return { dtype, shape };
    },
    async read(name) {
      const { dtype, shape, start, end } = findTensor(header, name, path);
      return { dtype, shape, bytes: await readRange(path, start, end) };
    },
  };
}

/** Every tensor of a file, and its metadata. */
export async function readSafetensors(path: string) {
  const { entries, metadata, read } = await openSafetensors(path);
  const tensors: [string, HostTensor][] = [];
  for (const name of entries.keys()) tensors.push([name, await read(name)]);
  return { tensors: Object.fromEntries(tensors), metadata };
}

export async function writeSafetensors(
  path: string,
  tensors: Readonly<Record<string, HostTensor>>,
  metadata?: Readonly<Record<string, string>>,
): Promise<void> {
  await writeFileAtomic(path, safetensorsParts(tensors, metadata));
}
