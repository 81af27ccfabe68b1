// What this process may use of the machine, in Node and in browsers.
import { maxThreads } from '@lowbit/core';

const os = () => globalThis.process?.getBuiltinModule?.('node:os');

function readText(path: string): string {
  try {
    return process.getBuiltinModule('node:fs').readFileSync(path, 'utf8');
  } catch {
    return '';
  }
}

/**
 * The CPUs' worth of time that Linux control groups allow, or Infinity. A limit may sit on the
 * process's own group or on any above it. `read` gives '' for a missing file.
 */
export function cpuQuota(read: (path: string) => string): number {
  let least = Infinity;
  for (const [, controllers, path] of read('/proc/self/cgroup').matchAll(/^\d+:(.*?):(.*)$/gm)) {
    const unified = controllers === '';
    if (!unified && !controllers.split(',').includes('cpu')) continue;
    const names = path.split('/').filter(Boolean);
    for (let depth = 0; depth <= names.length; depth++) {
      const group = [`/sys/fs/cgroup${unified ? '' : '/cpu'}`, ...names.slice(0, depth)].join('/');
      const [quota, period] = unified
        ? read(`${group}/cpu.max`).split(' ')
        : [read(`${group}/cpu.cfs_quota_us`), read(`${group}/cpu.cfs_period_us`)];
      const cpus = Number(quota) / Number(period);
      if (cpus > 0) least = Math.min(least, cpus);
    }
  }
  return least;
}

/** One thread for each CPU that affinity and container limits leave to this process. */
export function defaultThreads(): number {
  const system = os();
  const cpus = system
    ? Math.min(system.availableParallelism(), Math.floor(cpuQuota(readText)))
    : (globalThis.navigator?.hardwareConcurrency ?? 1);
  return Math.min(Math.max(cpus, 1), maxThreads);
}

/** The machine's or the container's memory; Infinity where that cannot be known. */
export function memoryLimitBytes(): number {
  const system = os();
  return system ? Math.min(system.totalmem(), process.constrainedMemory() || Infinity) : Infinity;
}

export function processorName(): string {
  const model = os()?.cpus()[0]?.model.trim();
  return model && model !== 'unknown' ? model : 'CPU';
}
