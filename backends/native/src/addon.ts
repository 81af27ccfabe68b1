import { LowbitError, messageOf } from '@lowbit/core';
import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { addonFiles, findCurrentAddon } from './locations.ts';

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

function unavailable(reason: string, cause?: unknown): LowbitError {
  const advice = 'run `npx lowbit build native`, which needs Rust';
  return new LowbitError('unavailable', `the native addon ${reason}: ${advice}`, { cause });
}

function currentAddon(): string {
  const current = findCurrentAddon();
  if (current) return current;
  const isBuilt = addonFiles().some((file) => existsSync(file));
  throw unavailable(
    isBuilt ? 'was built from other sources' : 'has not been built for this machine',
  );
}

function load(file: string): Addon {
  const module = { exports: {} };
  try {
    process.dlopen(module, file);
  } catch (error) {
    throw unavailable(`did not load (${messageOf(error).split('\n')[0]})`, error);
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
