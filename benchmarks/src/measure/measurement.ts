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

/** A baseline is timed several times in a round, beside each part of its group. That is one list. */
export function addSamples(
  measurement: Measurement,
  round: number,
  samplesNs: readonly number[],
): void {
  if (samplesNs.length > 0)
    (measurement.samplesNs[Math.min(round, measurement.samplesNs.length)] ??= []).push(
      ...samplesNs,
    );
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
  Object.assign(measurement, { checked, clock, samplesNs, joules });
}

export function rowOf(
  { item, target, checked, failure, clock, samplesNs, joules }: Measurement,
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
