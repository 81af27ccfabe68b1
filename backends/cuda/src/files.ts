// Where sources and built files are. A built file has the hash of its sources in its name, so a
// stale one is never loaded.
import { cacheDirectory } from '@lowbit/core/environment';
import { createHash, randomUUID } from 'node:crypto';
import { mkdir, rename, rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const assetsFolder = fileURLToPath(new URL('../assets/cuda', import.meta.url));

/** What a release ships ready-made. */
export const packedFolder = join(assetsFolder, 'packed');

/** What was built on this machine. */
export function cacheFolder(): string {
  return join(cacheDirectory(), 'cuda');
}

export function hashOf(...parts: unknown[]): string {
  return createHash('sha256').update(JSON.stringify(parts)).digest('hex').slice(0, 16);
}

/** Has `write` make a file under another name, so that `path` appears whole or not at all. */
export async function createFile(
  path: string,
  write: (partial: string) => Promise<unknown>,
): Promise<void> {
  const partial = `${path}.${randomUUID()}.partial`;
  await mkdir(dirname(path), { recursive: true });
  try {
    await write(partial);
    await rename(partial, path);
  } finally {
    await rm(partial, { force: true });
  }
}
