// An installed package keeps the crates where a checkout has them, so one set of paths serves both.
import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const addonName = `${process.platform}-${process.arch}.node`;

/** The native crate, or undefined if this code has been copied away from its package. */
export function findCrate(): string | undefined {
  // From backends/native/src, and from dist/lib.
  return ['..', '../../backends/native']
    .map((path) => join(dirname(fileURLToPath(import.meta.url)), path))
    .find((folder) => existsSync(join(folder, 'rust', 'node.rs')));
}

/** Where a release has its addon. */
export function releasedAddon(): string {
  return join(dirname(fileURLToPath(import.meta.url)), '..', 'assets', 'native', addonName);
}

/** Where a local build goes: the package or, if that is read-only, the user's cache. */
export function buildFolders(crate: string, sourceHash: string): string[] {
  const { XDG_CACHE_HOME, LOCALAPPDATA } = process.env;
  const cache = XDG_CACHE_HOME || LOCALAPPDATA || join(homedir(), '.cache');
  return [join(crate, 'build'), join(cache, 'lowbit', 'native', sourceHash.slice(0, 16))];
}
