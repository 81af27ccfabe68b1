import { type Backend, checkChoice, Device, type OpenOptions } from '@lowbit/core';

export type DeviceOptions = OpenOptions;

export function openWith(backends: Readonly<Record<string, Backend>>, backend: string | Backend, options: OpenOptions): Promise<Device> {
  if (typeof backend !== 'string') return Device.open(backend, options);
  checkChoice('the backend', backend, Object.keys(backends));
  return Device.open(backends[backend], options);
}
