// What Linux control groups leave to this process. A limit may sit on its own group or any above it.

/** Gives '' for a missing file. */
type Read = (path: string) => string;

function readSystemFile(path: string): string {
  try {
    return process.getBuiltinModule('node:fs').readFileSync(path, 'utf8');
  } catch {
    return '';
  }
}

/** The least positive `limitOf` a controller's groups, or Infinity. `unified` means cgroup v2. */
function leastLimit(
  controller: string,
  read: Read,
  limitOf: (group: string, unified: boolean) => number,
): number {
  let least = Infinity;
  for (const [, controllers, path] of read('/proc/self/cgroup').matchAll(/^\d+:(.*?):(.*)$/gm)) {
    const unified = controllers === '';
    if (!unified && !controllers.split(',').includes(controller)) continue;
    const root = unified ? '/sys/fs/cgroup' : `/sys/fs/cgroup/${controller}`;
    const names = path.split('/').filter(Boolean);
    for (let depth = 0; depth <= names.length; depth++) {
      const limit = limitOf([root, ...names.slice(0, depth)].join('/'), unified);
      if (limit > 0) least = Math.min(least, limit);
    }
  }
  return least;
}

/** The CPUs' worth of time that the process may use, or Infinity. */
export function cpuQuota(read: Read = readSystemFile): number {
  return leastLimit('cpu', read, (group, unified) => {
    const [quota, period] = unified
      ? read(`${group}/cpu.max`).split(' ')
      : [read(`${group}/cpu.cfs_quota_us`), read(`${group}/cpu.cfs_period_us`)];
    return Number(quota) / Number(period);
  });
}

/** The machine's memory, or less under a container's or a job's limit. Infinity in a browser. */
export function memoryLimitBytes(read: Read = readSystemFile): number {
  const system = globalThis.process?.getBuiltinModule?.('node:os');
  if (!system) return Infinity;
  const ofGroups = leastLimit('memory', read, (group, unified) =>
    Number(read(`${group}/${unified ? 'memory.max' : 'memory.limit_in_bytes'}`)),
  );
  return Math.min(system.totalmem(), process.constrainedMemory() || Infinity, ofGroups);
}
