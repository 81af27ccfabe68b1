// The browser's twin of index.ts, which documents these functions.
import type { Backend, Device } from '@lowbit/core';
import { type BackendName, portableBackends as backends } from './backends.ts';
import { browserPlatform } from './browser-platform.ts';
import { type DeviceOptions, type Selection, type SelectOptions, Selector } from './selector.ts';

export { backends };

const selector = new Selector(browserPlatform(backends));

export function openDevice(
  backend: BackendName | Backend = 'auto',
  options: DeviceOptions = {},
  ...extra: never[]
): Promise<Device> {
  return selector.open(backend, options, ...extra);
}

export function selectBackend(options: SelectOptions = {}, ...extra: never[]): Promise<Selection> {
  return selector.select(options, ...extra);
}
