import { type Backend, checkChoice, Device, type OpenOptions } from '@lowbit/core';
import { portableBackends } from './backends.ts';

/** Every built-in backend, by name. */
export const backends: Readonly<Record<string, Backend>> = { ...portableBackends };

export function openDevice(backend: string | Backend, options: OpenOptions = {}): Promise<Device> {
  if (typeof backend !== 'string') return Device.open(backend, options);
  checkChoice('the backend', backend, Object.keys(backends));
  return Device.open(backends[backend], options);
}
