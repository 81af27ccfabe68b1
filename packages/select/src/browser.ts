import type { Backend, Device } from '@lowbit/core';
import { portableBackends } from './backends.ts';
import { type DeviceOptions, openWith } from './open.ts';

export type { DeviceOptions };

/** Every built-in backend that a browser can run, by name. */
export const backends: Readonly<Record<string, Backend>> = portableBackends;

export async function openDevice(backend: string | Backend, options: DeviceOptions = {}): Promise<Device> {
  return openWith(backends, backend, options);
}
