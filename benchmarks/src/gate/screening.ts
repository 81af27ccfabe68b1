// What is settled before any timing: whether both builds ran a row, and at what cost in error, bytes and launches.
import { formatError, type Row } from '@lowbit/reports';
import type { Screened } from './verdicts.ts';

export interface RowSummary extends Pick<
  Row,
  'reason' | 'error' | 'stateBytes' | 'bytesMoved' | 'launches' | 'driverCalls'
> {
  status: Row['status'] | 'missing';
  deviceKind?: Row['deviceKind'];
}

export const absent: RowSummary = { status: 'missing', reason: 'no such row' };

/** Another random stream moves a stochastic method's error a little; reordered f32 sums move a tiny one a lot. */
const errorGrowth = 1.05;
const errorNoise = 1e-5;
const byteGrowth = 1.01;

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

function byteRegression(base: RowSummary, head: RowSummary): string | undefined {
  const field = (['stateBytes', 'bytesMoved'] as const).find(
    (name) => (head[name] ?? 0) > (base[name] ?? Infinity) * byteGrowth,
  );
  return field && `its ${field} grew from ${base[field]} to ${head[field]}`;
}

/** Counts have no noise, so any growth is a change. */
function launchRegression(base: RowSummary, head: RowSummary): string | undefined {
  const field = (['launches', 'driverCalls'] as const).find(
    (name) => (head[name] ?? 0) > (base[name] ?? Infinity),
  );
  return field && `its ${field} grew from ${base[field]} to ${head[field]}`;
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
  const regression = errorRegression(base, head) ?? byteRegression(base, head);
  if (regression) return { verdict: 'wrong', reason: regression };
  const growth = launchRegression(base, head);
  if (growth) return { verdict: 'slower', reason: growth };
  if (head.deviceKind !== 'emulated') return undefined;
  if (base.launches === undefined || head.launches === undefined)
    return { skip: 'emulated devices are never timed' };
  return { verdict: 'same', reason: 'no more launches; emulated devices are never timed' };
}
