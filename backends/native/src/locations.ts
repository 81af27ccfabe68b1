// An installed package keeps the crates where a checkout has them, so one set of paths serves both.
import {
  cacheDirectory,
  findPlatformPackage,
  moduleFolder,
  packageVersion,
} from '@lowbit/core/environment';
import { hashSources } from '@lowbit/cpu-kernels';
import { existsSync, readFileSync } from 'node:fs';
import { basename, join } from 'node:path';

const here = moduleFolder(import.meta.url);

export const thisPlatform = `${process.platform}-${process.arch}`;

export const addonName = `${thisPlatform}.node`;

/** The native crate, or undefined if this code has been copied away from its package. */
export function findCrate(): string | undefined {
  // From backends/native/src, and from dist/lib.
  return ['..', '../../backends/native']
    .map((path) => join(here, path))
    .find((folder) => existsSync(join(folder, 'rust', 'node.rs')));
}

/** Where a local build goes: the package or, if that is read-only, the user's cache. */
export function buildFolders(crate: string): string[] {
  return [join(crate, 'build'), join(cacheDirectory(), 'native', packageVersion)];
}

/** Every place where an addon may be: local builds, this package, then the platform's package. */
export function addonFiles(name = addonName): string[] {
  const crate = findCrate();
  const shipped = [join(here, '..', 'assets'), findPlatformPackage(basename(name, '.node'))];
  const folders = [
    ...(crate ? buildFolders(crate) : []),
    ...shipped.flatMap((assets) => (assets ? join(assets, 'native') : [])),
  ];
  return folders.map((folder) => join(folder, name));
}

/** The first addon that was built from the present sources. */
export function findCurrentAddon(name = addonName): string | undefined {
  const present = addonFiles(name).filter((file) => existsSync(file));
  const crate = present.length > 0 && findCrate();
  const hash = crate ? hashSources(crate) : '';
  return present.find((file) => readFileSync(file).includes(hash));
}
