// What is known so far of one case on one entrant, and the row that it makes.
import type { ErrorMetrics } from '@lowbit/core';
import type { DeviceRecord, Row } from '@lowbit/reports';
import { median } from 'simple-statistics';
import type { Checked, Contestant, Failure } from './contestant.ts';
import { benchSeed } from './local-side.ts';
import { type Case, findWorkload } from './plan.ts';
import type { Workload } from './workload.ts';

/** A contestant at one thread count, as the results describe it. */
export interface Entrant {
  contestant: Contestant;
  device: DeviceRecord;
  /** The workloads that it does. By default, all. */
  workloads?: readonly string[];
  /** Why it cannot start. Each of its rows then says so. */
  failure?: Failure;
  /** For one that is slow to start: its process goes on from one group to the next. */
  keepsProcess?: boolean;
}

export interface Tally {
  item: Case;
  entrant: Entrant;
  checked?: Checked;
  failure?: Failure;
  clock?: Row['clock'];
  /** One list for each round. */
  samplesNs: number[][];
  joules?: number;
}

/** A blank tally for each entrant that does the case. */
export function talliesOf(item: Case, entrants: readonly Entrant[]): Tally[] {
  return entrants
    .filter(({ workloads }) => workloads?.includes(item.workload) ?? true)
    .map((entrant) => ({ item, entrant, failure: entrant.failure, samplesNs: [] }));
}

/** A baseline is timed several times in a round, beside each part of its group. That is one list. */
export function addSamples(tally: Tally, round: number, samplesNs: readonly number[]): void {
  if (samplesNs.length > 0)
    (tally.samplesNs[Math.min(round, tally.samplesNs.length)] ??= []).push(...samplesNs);
}

/** Whether it has failed, been timed, or been checked on a device that is never timed. */
export function hasRow({ failure, checked, entrant, samplesNs }: Tally): boolean {
  return Boolean(
    failure ?? (checked && (samplesNs.length > 0 || entrant.device.kind === 'emulated')),
  );
}

/** Goes on from a row that a stopped run saved. Its next process is checked in full. */
export function resume(tally: Tally, row: Row): void {
  const { status, reason = '', variant, arithmetic, ops = 0, bytesMoved = 0 } = row;
  if (status !== 'ok') {
    tally.failure = { status, reason };
    return;
  }
  const { decomposed, stateBytes, gradientVariance, clock, samplesNs = [], joules } = row;
  const error = row.error as unknown as ErrorMetrics;
  const checked = {
    variant,
    arithmetic,
    decomposed,
    ops,
    bytesMoved,
    stateBytes,
    gradientVariance,
    error,
    digest: '',
  };
  Object.assign(tally, { checked, clock, samplesNs, joules });
}

export function rowOf(
  { item, entrant, checked, failure, clock, samplesNs, joules }: Tally,
  workloads: readonly Workload[],
): Row {
  const { backend, variant, threads, kind, runtime } = entrant.device;
  const { baseline } = findWorkload(workloads, item.workload);
  const seed = item.input ? undefined : benchSeed;
  const row = {
    workload: item.workload,
    params: item.params,
    backend,
    variant,
    threads,
    deviceKind: kind,
    runtime,
    seed,
    baseline,
  };
  if (failure || !checked)
    return { ...row, status: failure?.status ?? 'error', reason: failure?.reason };
  const { arithmetic, decomposed, ops, bytesMoved, stateBytes, gradientVariance, error } = checked;
  const timing = samplesNs.length > 0 && {
    clock,
    samplesNs,
    ...(joules !== undefined && { joules }),
    medianNs: median(samplesNs.map((list) => median(list))),
  };
  return {
    ...row,
    variant: checked.variant,
    arithmetic,
    ...(decomposed && { decomposed }),
    status: 'ok',
    ...timing,
    ops,
    bytesMoved,
    stateBytes,
    ...(gradientVariance !== undefined && { gradientVariance }),
    error: { ...error },
  };
}
