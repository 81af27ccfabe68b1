import {
  type DeviceInfo,
  type Driver,
  LowbitError,
  messageOf,
  type OpenOptions,
} from '@lowbit/core';
import { memoryLimitBytes } from '@lowbit/core/machine-limits';
import { CpuDriver, defaultThreads, type Engine, processorName } from '@lowbit/cpu-kernels';
import { type Addon, loadAddon } from './addon.ts';

function chooseLevel(levels: string[]): string {
  if (levels.length === 0) {
    const needs = 'AVX2 with FMA, or NEON with dot products';
    throw new LowbitError('unavailable', `the native backend needs ${needs}: use wasm on this CPU`);
  }
  const level = process.env.LOWBIT_NATIVE_LEVEL || levels[0];
  if (!levels.includes(level)) {
    const message = `LOWBIT_NATIVE_LEVEL is ${level}, but this CPU runs only ${levels.join(', ')}`;
    throw new LowbitError('unavailable', message);
  }
  return level;
}

function startEngine(addon: Addon, levelIndex: number, threads: number): Engine {
  const device = {};
  try {
    addon.open(device, levelIndex, threads, memoryLimitBytes());
  } catch (cause) {
    const message = `the native backend could not start: ${messageOf(cause)}`;
    throw new LowbitError('unavailable', message, { cause });
  }
  return {
    alloc: (bytes) => addon.alloc(device, bytes),
    free: (address) => addon.free(device, address),
    write: (address, bytes) => addon.write(device, address, bytes),
    read: (address, into) => addon.read(device, address, into),
    clear: (address, bytes) => addon.clear(device, address, bytes),
    launch: (call) => addon.launch(device, call),
    workspaceBytes: () => addon.workspaceBytes(device),
    close: async () => addon.close(device),
  };
}

export function openNative({ threads = defaultThreads() }: OpenOptions): Driver {
  const addon = loadAddon();
  const levels = addon.levels.split(' ').filter(Boolean);
  const level = chooseLevel(levels);
  const info: DeviceInfo = {
    backend: 'native',
    name: processorName(),
    variant: level,
    kind: addon.modelledLevels.split(' ').includes(level) ? 'emulated' : 'hardware',
    threads,
    maxTensorBytes: memoryLimitBytes(),
    details: { levels: levels.join(', ') },
  };
  return new CpuDriver(info, startEngine(addon, levels.indexOf(level), threads));
}
