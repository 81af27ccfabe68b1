import { measurePeaks } from '@lowbit/benchmarks/measure/peaks';
import { measureGroup } from '@lowbit/benchmarks/measure/schedule';
import { type Case, findWorkload, groupCases, shownParams } from '@lowbit/benchmarks/plan';
import type { Target } from '@lowbit/benchmarks/target';
import { familyOf } from '@lowbit/benchmarks/workload';
import { builtinWorkloads as workloads } from '@lowbit/benchmarks/workloads/index';
import { LowbitError } from '@lowbit/core';
import { packageVersion } from '@lowbit/core/environment';
import type { Results } from '@lowbit/reports';
import type { BrowserWorker } from '../browser-worker.ts';
import { describeMachine } from './environment.ts';

export interface Task {
  signal: AbortSignal;
  onProgress(share: number, label: string): void;
}

/** Fresh workers for each row: enough for an interval, and short enough to wait for. */
const processes = 3;

/** A tab has little memory, so cases are held together only while they move no more than this. */
const maxBytesTogether = 2 ** 28;

function splitToFit(group: readonly Case[]): Case[][] {
  const parts: Case[][] = [];
  let bytes = Infinity;
  for (const item of group) {
    const { bytesMoved } = findWorkload(workloads, item.workload).cost(item.params);
    if (bytes + bytesMoved > maxBytesTogether) {
      parts.push([]);
      bytes = 0;
    }
    parts[parts.length - 1].push(item);
    bytes += bytesMoved;
  }
  return parts;
}

/** Throws at the first case that none of the targets can hold, or that a kernel's contract refuses. */
export async function checkSizes(
  cases: readonly Case[],
  targets: readonly Target<BrowserWorker>[],
  { signal, onProgress }: Task,
): Promise<void> {
  onProgress(0, 'checking the sizes');
  for (const item of cases) {
    const answers = await Promise.all(targets.map(({ worker }) => worker.fits(item)));
    if (signal.aborted) return;
    const refusals = answers.filter((answer) => answer.status !== 'ok');
    if (refusals.length < targets.length) continue;
    const [{ code, reason }] = refusals;
    if (code === 'out-of-memory' || code === 'bad-input') throw new LowbitError(code, reason);
  }
  await Promise.all(targets.map(({ worker }) => worker.stop()));
}

/**
 * Checks and times the cases. If it is stopped, it gives the rows that were finished. On the way,
 * `onRows` gets what a stop would give.
 */
export async function runSuite(
  cases: readonly Case[],
  targets: readonly Target[],
  label: string,
  { signal, onProgress }: Task,
  onRows: (results: Results) => void,
): Promise<Results> {
  const devices = targets.map(({ device }) => ({ ...device }));
  const planned = cases.flatMap((item) =>
    devices.map(({ backend, threads }) => ({ ...item, backend, threads })),
  );
  const run = { date: new Date().toISOString(), version: packageVersion, planned };
  const rows: Results['results'] = [];
  const resultsNow = (stopped: boolean): Results => ({
    schema: 1,
    machine: describeMachine(devices, label),
    run: { ...run, interrupted: stopped, ...(stopped && { stopped }) },
    devices,
    results: [...rows],
  });
  try {
    for (const part of groupCases(workloads, cases).flatMap(splitToFit)) {
      const [{ workload, params }] = part;
      const { shape } = shownParams(findWorkload(workloads, workload), params);
      const report = (share: number) => {
        const done = rows.length + share * part.length * targets.length;
        onProgress(done / planned.length, `${familyOf(workload)} ${shape}`);
      };
      report(0);
      const options = { workloads, processes, signal, onProgress: report };
      rows.push(...(await measureGroup(part, targets, options)));
      onRows(resultsNow(true));
    }
    for (const [index, device] of devices.entries()) {
      if (device.kind !== 'hardware' || signal.aborted) continue;
      onProgress(1, `peak rates of ${device.backend}`);
      Object.assign(device, await measurePeaks(targets[index].worker, 0, signal));
    }
  } catch (error) {
    if (!signal.aborted) throw error;
  }
  return resultsNow(signal.aborted);
}
