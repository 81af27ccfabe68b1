import { LowbitError, messageOf } from '@lowbit/core';
import { keepExternal, platformPackageName } from '@lowbit/core/environment';
import { existsSync, readFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { addonFiles, findCrate, findCurrentAddon, thisPlatform } from './locations.ts';

/** See `rust/lib.rs`. A device is any object that `open` has been given. */
export interface Addon {
  /** Names with spaces between, fastest first. */
  readonly levels: string;
  readonly modelledLevels: string;
  open(device: object, levelIndex: number, threads: number, limitBytes: number): void;
  close(device: object): void;
  alloc(device: object, bytes: number): number;
  free(device: object, address: number): void;
  write(device: object, address: number, bytes: Uint8Array): void;
  read(device: object, address: number, into: Uint8Array): void;
  clear(device: object, address: number, bytes: number): void;
  launch(device: object, call: Float64Array): number;
  workspaceBytes(device: object): number;
}

const buildIt = 'run `npx lowbit build native`, which needs Rust';

function unavailable(reason: string, advice: string, cause?: unknown): LowbitError {
  return new LowbitError('unavailable', `the native addon ${reason}: ${advice}`, { cause });
}

/** The name and version of this platform's package, if lowbit came from a release that has one. */
function releasedPackage(): string | undefined {
  const crate = findCrate();
  const manifest = crate && join(crate, '..', '..', 'package.json');
  if (!manifest || !existsSync(manifest)) return undefined;
  const name = platformPackageName(thisPlatform);
  const version = JSON.parse(readFileSync(manifest, 'utf8')).optionalDependencies?.[name];
  return version && `${name}@${version}`;
}

function currentAddon(): string {
  const current = findCurrentAddon();
  if (current) return current;
  const isBuilt = addonFiles().some((file) => existsSync(file));
  if (!isBuilt && !findCrate()) throw unavailable('was not found', keepExternal);
  const released = releasedPackage();
  const absent = released ? 'is not installed' : 'has not been built for this machine';
  throw unavailable(
    isBuilt ? 'was built from other sources' : absent,
    released ? `install the optional package ${released}, or ${buildIt}` : buildIt,
  );
}

function load(file: string): Addon {
  const module = { exports: {} };
  try {
    process.dlopen(module, file);
  } catch (error) {
    throw unavailable(`did not load (${messageOf(error).split('\n')[0]})`, buildIt, error);
  }
  return module.exports as Addon;
}

const loaded = new Map<string, Addon>();

export function loadAddon(): Addon {
  const chosen = process.env.LOWBIT_NATIVE_ADDON ?? '';
  const addon = loaded.get(chosen) ?? load(chosen ? resolve(chosen) : currentAddon());
  loaded.set(chosen, addon);
  return addon;
}
