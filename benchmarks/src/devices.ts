// Asks each backend, in its own process, whether it starts and what it can do.
import { checkChoice, type DeviceInfo, LowbitError } from '@lowbit/core';
import type { Catalog } from './config.ts';
import { resolveParams } from './params.ts';
import { survey } from './sizing/survey.ts';
import { WorkloadFault } from './user/guarded-workload.ts';
import { functionBackend, isFunction } from './user/plain-functions.ts';
import { ProcessWorker } from './workers/process.ts';
import type { Outcome } from './workers/protocol.ts';

export type Probe = { backend: string } & Outcome<{ info: DeviceInfo }>;

/** Gives `work` a worker, and ends its process afterwards. */
export async function withWorker<T>(
  catalog: Catalog,
  backend: string,
  threads: number | undefined,
  work: (worker: ProcessWorker) => Promise<T>,
): Promise<T> {
  const worker = new ProcessWorker({ backend, threads, config: catalog.path });
  try {
    return await work(worker);
  } finally {
    await worker.stop();
  }
}

export function checkBackendName({ backends }: Catalog, name: string): void {
  checkChoice('the backend', name, [...Object.keys(backends), 'auto']);
}

/** Probes every backend, or the named ones. A named backend that cannot start is an error. */
export async function probeBackends(
  catalog: Catalog,
  names?: readonly string[],
  threads?: number,
): Promise<Probe[]> {
  for (const name of names ?? []) checkBackendName(catalog, name);
  const probes = await Promise.all(
    [...new Set(names ?? Object.keys(catalog.backends))].map(async (name): Promise<Probe> => {
      const outcome = await withWorker(catalog, name, threads, (worker) => worker.open());
      return {
        backend: name === 'auto' && outcome.status === 'ok' ? outcome.info.backend : name,
        ...outcome,
      };
    }),
  );
  for (const probe of names ? probes : []) {
    if (probe.status === 'ok') continue;
    throw new LowbitError(
      probe.code === 'bad-input' ? 'bad-input' : 'unavailable',
      `${probe.backend} cannot start: ${probe.reason}`,
    );
  }
  return probes;
}

/** For each workload, the backends that start here and have every kernel of its default case. */
export async function supportMatrix(
  catalog: Catalog,
  onNote?: (note: string) => void,
): Promise<Map<string, string[]>> {
  const needs = await Promise.all(
    catalog.workloads.map((workload) =>
      survey(workload, resolveParams(workload.params, {})).catch((error: unknown) => {
        if (!(error instanceof WorkloadFault)) throw error;
        onNote?.(error.message);
      }),
    ),
  );
  const names = Object.keys(catalog.backends);
  const answers = await Promise.all(
    names.map((name) =>
      withWorker(catalog, name, 1, async (worker) => {
        const supported: boolean[] = [];
        if ((await worker.open()).status !== 'ok') return supported;
        for (const need of needs)
          supported.push(
            need !== undefined && (await worker.supports(need.kernels)).status === 'ok',
          );
        return supported;
      }),
    ),
  );
  return new Map(
    catalog.workloads.map(({ name }, row) => [
      name,
      isFunction(catalog, name)
        ? [functionBackend]
        : names.filter((_, column) => answers[column][row]),
    ]),
  );
}
