// What is settled before any timing: whether both builds ran a row, and at what cost in error, bytes and launches.
import { formatError, type Row } from '@lowbit/reports';
import type { Judgement, Screened } from './verdicts.ts';

const byteLimit = { growth: 1.01, verdict: 'wrong' } as const;
const launchLimit = { growth: 1, verdict: 'slower' } as const;

/** What is counted rather than timed, and so has no noise: how far it may grow, and the verdict past that. */
const countLimits = [
  { field: 'stateBytes', ...byteLimit },
  { field: 'bytesMoved', ...byteLimit },
  { field: 'peakBytes', ...byteLimit },
  { field: 'launches', ...launchLimit },
  { field: 'driverCalls', ...launchLimit },
] as const;

export interface RowSummary extends Pick<
  Row,
  'reason' | 'error' | (typeof countLimits)[number]['field']
> {
  status: Row['status'] | 'missing';
  deviceKind?: Row['deviceKind'];
}

export const absent: RowSummary = { status: 'missing', reason: 'no such row' };

/** Another random stream moves a stochastic method's error a little; reordered f32 sums move a tiny one a lot. */
const errorGrowth = 1.05;
const errorNoise = 1e-5;

/** Each metric as a relative error, so that one allowance fits both. */
const errorMetrics: Record<string, (value: number) => number> = {
  relativeL1: (value) => value,
  cosine: (value) => Math.sqrt(Math.max(0, 2 * (1 - value))),
};

function errorRegression(base: RowSummary, head: RowSummary): string | undefined {
  for (const [metric, asError] of Object.entries(errorMetrics)) {
    const [before, after] = [base.error?.[metric], head.error?.[metric]];
    if (typeof before !== 'number') continue;
    if (typeof after !== 'number') return `its error (${metric}) is absent or not finite`;
    if (asError(after) > asError(before) * errorGrowth + errorNoise) {
      const [from, to] = [before, after].map((value) => formatError(asError(value)));
      return `its error (${metric}) grew from ${from} to ${to}`;
    }
  }
  return undefined;
}

function countRegression(base: RowSummary, head: RowSummary): Judgement | undefined {
  for (const { field, growth, verdict } of countLimits) {
    const [before = Infinity, after = 0] = [base[field], head[field]];
    if (after > before * growth)
      return { verdict, reason: `its ${field} grew from ${before} to ${after}` };
  }
  return undefined;
}

const explain = (build: string, { status, reason }: RowSummary) => `${build}: ${reason ?? status}`;

/** A verdict, a reason to skip the row, or nothing if its times are to be compared. */
export function screen(base: RowSummary, head: RowSummary): Screened | undefined {
  if (head.status === 'wrong' || head.status === 'error') {
    return { verdict: 'wrong', reason: explain('head', head) };
  }
  if (base.status === 'error') return { verdict: 'inconclusive', reason: explain('base', base) };
  if (base.status !== 'ok') return { skip: explain('base', base) };
  if (head.status !== 'ok') return { verdict: 'missing', reason: explain('head', head) };
  if (base.deviceKind !== head.deviceKind) {
    return {
      verdict: 'missing',
      reason: `base ran on ${base.deviceKind}, head on ${head.deviceKind}`,
    };
  }
  const regression = errorRegression(base, head);
  if (regression) return { verdict: 'wrong', reason: regression };
  const growth = countRegression(base, head);
  if (growth) return growth;
  if (head.deviceKind !== 'emulated') return undefined;
  if (base.launches === undefined || head.launches === undefined)
    return { skip: 'emulated devices are never timed' };
  return { verdict: 'same', reason: 'no more launches; emulated devices are never timed' };
}
