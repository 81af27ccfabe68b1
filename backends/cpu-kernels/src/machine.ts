// What this process may use of the machine, in Node and in browsers.
import { maxThreads } from '@lowbit/core';
import { cpuQuota } from '@lowbit/core/machine-limits';

const os = () => globalThis.process?.getBuiltinModule?.('node:os');

/** One thread for each CPU that affinity and container limits leave to this process. */
export function defaultThreads(): number {
  const system = os();
  const cpus = system
    ? Math.min(system.availableParallelism(), Math.floor(cpuQuota()))
    : (globalThis.navigator?.hardwareConcurrency ?? 1);
  return Math.min(Math.max(cpus, 1), maxThreads);
}

export function processorName(): string {
  const model = os()?.cpus()[0]?.model.trim();
  return model && model !== 'unknown' ? model : 'CPU';
}
