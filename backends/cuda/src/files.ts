// Where sources and built files are. A built file has the hash of its sources in its name, so a
// stale one is never loaded.
import { cacheDirectory, findPlatformPackage, moduleFolder } from '@lowbit/core/environment';
import { createHash, randomUUID } from 'node:crypto';
import { existsSync } from 'node:fs';
import { mkdir, rename, rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';

export const assetsFolder = join(moduleFolder(import.meta.url), '..', 'assets', 'cuda');

/** The ready-made addons and kernels that this package holds itself, as a bundle does. */
export const packedFolder = join(assetsFolder, 'packed');

/** Every folder of ready-made files for a CPU: this package's, then the platform package's. */
export function packedFolders(cpu: string = process.arch): string[] {
  const installed = findPlatformPackage(`linux-${cpu}`);
  return [packedFolder, ...(installed ? [join(installed, 'cuda', 'packed')] : [])];
}

export function findPacked(name: string, cpu?: string): string | undefined {
  return packedFolders(cpu)
    .map((folder) => join(folder, name))
    .find((path) => existsSync(path));
}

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
