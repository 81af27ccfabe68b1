import type { Backend, Device } from '@lowbit/core';
import { moduleFolder } from '@lowbit/core/environment';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { type BackendName, lazyBackend, portableBackends } from './backends.ts';
import { nodePlatform } from './node-platform.ts';
import { type DeviceOptions, type Selection, type SelectOptions, Selector } from './selector.ts';

export { families, type Family } from './record.ts';
export type { BackendName, DeviceOptions, Selection, SelectOptions };

/** Every built-in backend, by name. */
export const backends: Readonly<Record<string, Backend>> = {
  ...portableBackends,
  native: lazyBackend('native', async () => (await import('@lowbit/native')).native),
  cuda: lazyBackend('cuda', async () => (await import('@lowbit/cuda')).cuda),
};

const probeScript = pathToFileURL(join(moduleFolder(import.meta.url), 'select-probe.js'));
const selector = new Selector(nodePlatform(backends, probeScript));

/**
 * Opens a backend: `auto`, `wasm`, `native`, `webgpu`, `cuda`, `reference`, or one of your own.
 * `auto` is the fastest that is correct here. One that is named and cannot start is an error.
 */
export function openDevice(
  backend: BackendName | Backend = 'auto',
  options: DeviceOptions = {},
  ...extra: never[]
): Promise<Device> {
  return selector.open(backend, options, ...extra);
}

/** Says which backend `auto` opens, and why. It probes the machine if that is not yet known. */
export function selectBackend(options: SelectOptions = {}, ...extra: never[]): Promise<Selection> {
  return selector.select(options, ...extra);
}
