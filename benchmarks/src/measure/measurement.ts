import type { ErrorMetrics } from '@lowbit/core';
import type { Row } from '@lowbit/reports';
import { median } from 'simple-statistics';
import { type Case, findWorkload } from '../plan.ts';
import type { Target } from '../target.ts';
import { type Checked, countsIn, type Failure } from '../workers/protocol.ts';
import { benchSeed } from '../workers/server.ts';
import type { Workload } from '../workload.ts';

/** The check and the samples of one case on one target, so far. It becomes a row of the results. */
export interface Measurement {
  item: Case;
  target: Target;
  checked?: Checked;
  failure?: Failure;
  clock?: Row['clock'];
  /** One list for each round. */
  samplesNs: number[][];
  turnsNs?: Row['turnsNs'];
  joules?: number;
}

/** An empty measurement for each target that supports the case. */
export function measurementsOf(item: Case, targets: readonly Target[]): Measurement[] {
  const able = targets.filter(({ workloads }) => workloads?.includes(item.workload) ?? true);
  const owners = able.filter(({ exclusive }) => exclusive);
  return (owners.length > 0 ? owners : able).map((target) => ({
    item,
    target,
    failure: target.failure,
    samplesNs: [],
  }));
}

/**
 * Adds a round's samples, given turn by turn. A baseline is timed several times in a round, beside
 * each part of its group. That is one list of samples, but each part has an `id` of its own.
 */
export function addRound(
  measurement: Measurement,
  round: number,
  id: string,
  turns: readonly (readonly number[])[],
): void {
  const { samplesNs, turnsNs } = measurement;
  if (turns.flat().length === 0) return;
  (samplesNs[Math.min(round, samplesNs.length)] ??= []).push(...turns.flat());
  // Other tenants only ever add time, so a turn's quickest sample is the least disturbed.
  const quickest = turns.map((samples) => (samples.length > 0 ? Math.min(...samples) : null));
  measurement.turnsNs = { ...turnsNs, [id]: quickest };
}

/** Whether it has failed, been timed, or been checked on a device that is never timed. */
export function hasRow({ failure, checked, target, samplesNs }: Measurement): boolean {
  return Boolean(
    failure ?? (checked && (samplesNs.length > 0 || target.device.kind === 'emulated')),
  );
}

/** Goes on from a row that a stopped run saved. Its next process is checked in full. */
export function resume(measurement: Measurement, row: Row): void {
  const { status, reason = '', variant, arithmetic, ops = 0, bytesMoved = 0 } = row;
  if (status !== 'ok') {
    measurement.failure = { status, reason };
    return;
  }
  const { decomposed, stateBytes, gradientVariance, clock, samplesNs = [], joules } = row;
  const error = row.error as unknown as ErrorMetrics;
  const checked = {
    variant,
    arithmetic,
    decomposed,
    libraries: row.libraries,
    ops,
    bytesMoved,
    tokens: row.tokens,
    stateBytes,
    peakBytes: row.peakBytes,
    ...countsIn(row),
    gradientVariance,
    error,
    realisticError: row.realisticError as unknown as ErrorMetrics | undefined,
    digest: '',
  };
  Object.assign(measurement, { checked, clock, samplesNs, turnsNs: row.turnsNs, joules });
}

export function rowOf(
  { item, target, checked, failure, clock, samplesNs, turnsNs, joules }: Measurement,
  workloads: readonly Workload[],
): Row {
  const { backend, variant, threads, kind, runtime } = target.device;
  const workload = findWorkload(workloads, item.workload);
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
    baseline: workload.baseline,
    ...(workload.baselineParams && { baselineParams: workload.baselineParams(item.params) }),
  };
  if (failure || !checked)
    return { ...row, status: failure?.status ?? 'error', reason: failure?.reason };
  const { arithmetic, decomposed, ops, bytesMoved, stateBytes, gradientVariance, error } = checked;
  const timing = samplesNs.length > 0 && {
    clock,
    samplesNs,
    turnsNs,
    ...(joules !== undefined && { joules }),
    medianNs: median(samplesNs.map((list) => median(list))),
  };
  return {
    ...row,
    variant: checked.variant,
    arithmetic,
    ...(decomposed && { decomposed }),
    ...(checked.libraries && { libraries: checked.libraries }),
    status: 'ok',
    ...timing,
    ops,
    bytesMoved,
    stateBytes,
    ...(checked.tokens && { tokens: checked.tokens, peakBytes: checked.peakBytes }),
    ...(gradientVariance !== undefined && { gradientVariance }),
    ...countsIn(checked),
    error: { ...error },
    ...(checked.realisticError && { realisticError: { ...checked.realisticError } }),
  };
}
