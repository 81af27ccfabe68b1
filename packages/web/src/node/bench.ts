// `lowbit bench --browser`: the usual run, with backends that live in a browser.
import { type BenchOptions, type BenchOutcome, runBench } from '@lowbit/benchmarks/bench';
import type { Catalog } from '@lowbit/benchmarks/config';
import { limitOf } from '@lowbit/benchmarks/entrants';
import { readInputFile } from '@lowbit/benchmarks/input-file';
import type { Case } from '@lowbit/benchmarks/plan';
import { deviceRecord, type Entrant } from '@lowbit/benchmarks/schedule';
import { settings } from '@lowbit/benchmarks/settings';
import { defaultLimitSeconds } from '@lowbit/benchmarks/side';
import { checkChoice, LowbitError } from '@lowbit/core';
import { safetensorsParts } from '@lowbit/io/safetensors';
import { portableBackends } from '@lowbit/select/backends';
import { browserBackends, inputsPath } from '../protocol.ts';
import { RemoteSide } from '../remote-side.ts';
import type { Routes } from './server.ts';
import { openSession, type Session } from './session.ts';

function inputRoutes({ workloads }: Catalog, path: string): Routes {
  return new Map(
    workloads.map((workload) => [
      inputsPath(workload.name),
      async () => Buffer.concat(safetensorsParts(await readInputFile(workload, path))),
    ]),
  );
}

/** As in Node: a named backend must start, and without names only real hardware takes part. */
async function entrantsOf(
  { runtime, connect }: Session,
  catalog: Catalog,
  { backends: named, threads: threadCounts, onNote }: BenchOptions,
): Promise<Entrant[]> {
  const fixedSeconds = settings.timeoutSeconds();
  const limitSeconds = (item?: Case) =>
    fixedSeconds ?? Math.ceil(limitOf(catalog, defaultLimitSeconds)(item));
  const entrants = new Map<string, Entrant>();
  const leftOut = new Set<string>();
  for (const threads of threadCounts ?? [undefined]) {
    for (const backend of named ?? browserBackends) {
      const contestant = new RemoteSide({ backend, threads, connect, limitSeconds });
      const opened = await contestant.open();
      await contestant.stop();
      if (opened.status !== 'ok') {
        const problem = `${backend} cannot start in ${runtime}: ${opened.reason}`;
        if (named) throw new LowbitError('unavailable', problem);
        leftOut.add(problem);
      } else if (!named && opened.info.kind !== 'hardware') {
        leftOut.add(`${backend} has only a software adapter; --backend ${backend} runs it anyway`);
      } else {
        const device = { ...deviceRecord(opened.info), runtime };
        // A GPU is one device at any thread count.
        entrants.set(`${backend} ${device.threads}`, { contestant, device });
      }
    }
  }
  if (entrants.size === 0) throw new LowbitError('unavailable', [...leftOut].join('; '));
  for (const problem of leftOut) onNote?.(`Left out: ${problem}.`);
  return [...entrants.values()];
}

export async function runBenchInBrowser(
  catalog: Catalog,
  options: BenchOptions,
): Promise<BenchOutcome> {
  const { backends = [], input } = options;
  for (const name of backends) {
    checkChoice('a backend in a browser', name, Object.keys(portableBackends));
  }
  const session = await openSession(input === undefined ? undefined : inputRoutes(catalog, input));
  try {
    const entrants = await entrantsOf(session, catalog, options);
    return await runBench(catalog, { ...options, entrants });
  } finally {
    await session.close();
  }
}
