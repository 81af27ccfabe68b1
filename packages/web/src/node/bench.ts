// `lowbit bench --browser`: the usual run, with backends that live in a browser.
import { type BenchOptions, type BenchOutcome, runBench } from '@lowbit/benchmarks/bench';
import type { Catalog } from '@lowbit/benchmarks/config';
import { deviceRecord, type Target } from '@lowbit/benchmarks/target';
import { readInputFile } from '@lowbit/benchmarks/user/input-file';
import { timeLimitOf } from '@lowbit/benchmarks/workers/process';
import { checkChoice, LowbitError } from '@lowbit/core';
import { safetensorsParts } from '@lowbit/io/safetensors';
import { portableBackends } from '@lowbit/select/backends';
import { resolve } from 'node:path';
import { BrowserWorker } from '../browser-worker.ts';
import { browserBackends, inputsPath } from '../shared.ts';
import type { Routes } from './server.ts';
import { openSession, type Session } from './session.ts';

function inputRoutes({ workloads }: Catalog, paths: readonly string[]): Routes {
  return new Map(
    paths.flatMap((path) =>
      workloads.map(
        (workload) =>
          [
            inputsPath(workload.name, resolve(path)),
            async () => Buffer.concat(safetensorsParts(await readInputFile(workload, path))),
          ] as const,
      ),
    ),
  );
}

/** As in Node: a named backend must start, and without names only real hardware takes part. */
async function targetsOf(
  { runtime, connect }: Session,
  catalog: Catalog,
  { backends: named, threads: threadCounts, onNote }: BenchOptions,
): Promise<Target[]> {
  const limitSeconds = timeLimitOf(catalog.workloads);
  const targets = new Map<string, Target>();
  const leftOut = new Set<string>();
  for (const threads of threadCounts ?? [undefined]) {
    for (const backend of named ?? browserBackends) {
      const worker = new BrowserWorker({ backend, threads, connect, limitSeconds });
      const opened = await worker.open();
      await worker.stop();
      if (opened.status !== 'ok') {
        const problem = `${backend} cannot start in ${runtime}: ${opened.reason}`;
        if (named) throw new LowbitError('unavailable', problem);
        leftOut.add(problem);
      } else if (!named && opened.info.kind !== 'hardware') {
        leftOut.add(`${backend} has only a software adapter; --backend ${backend} runs it anyway`);
      } else {
        const device = { ...deviceRecord(opened.info), runtime };
        // A GPU is one device at any thread count.
        targets.set(`${backend} ${device.threads}`, { worker, device });
      }
    }
  }
  if (targets.size === 0) throw new LowbitError('unavailable', [...leftOut].join('; '));
  for (const problem of leftOut) onNote?.(`Left out: ${problem}.`);
  return [...targets.values()];
}

export async function runBenchInBrowser(
  catalog: Catalog,
  options: BenchOptions,
): Promise<BenchOutcome> {
  const { backends = [], input, layers } = options;
  for (const name of backends) {
    checkChoice('a backend in a browser', name, Object.keys(portableBackends));
  }
  const paths = input === undefined ? layers?.files.map(({ path }) => path) : [input];
  const session = await openSession(paths && inputRoutes(catalog, paths));
  try {
    const targets = await targetsOf(session, catalog, options);
    return await runBench(catalog, { ...options, targets });
  } finally {
    await session.close();
  }
}
