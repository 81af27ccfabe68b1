// Samples from one process share its memory layout and the machine's load, so they are not independent.
// Each process's median is one observation.

import jStat from 'jstat';
import { median, sampleVariance } from 'simple-statistics';
import { remember } from './collections.ts';
import type { Row } from './schema.ts';

const quantiles = new Map<string, number>();

/** The value that Student's t exceeds with probability `tail`. Rounding errs on the wide side. */
function studentQuantile(tail: number, degreesOfFreedom: number): number {
  const degrees = Math.max(1, Math.min(1000, Math.floor(degreesOfFreedom * 10) / 10));
  return remember(quantiles, `${tail} ${degrees}`, () => jStat.studentt.inv(1 - tail, degrees));
}

/** The median time of each process that has samples. */
export function processMediansNs({ samplesNs = [] }: Pick<Row, 'samplesNs'>): number[] {
  return samplesNs
    .filter((samples) => samples.length > 0)
    .map((samples) => median(samples))
    .filter((time) => time > 0);
}

/** The uncertainty of an estimate. Known exactly, it has infinite degrees of freedom. */
export interface Spread {
  readonly variance: number;
  readonly degreesOfFreedom: number;
}

/** The uncertainty of the logarithm of a row's time. It takes at least two processes. */
export function spreadOf(row: Pick<Row, 'samplesNs'>): Spread | undefined {
  const logs = processMediansNs(row).map(Math.log);
  if (logs.length < 2) return undefined;
  return { variance: sampleVariance(logs) / logs.length, degreesOfFreedom: logs.length - 1 };
}

/** The uncertainty of a sum or difference of independent estimates, after Welch and Satterthwaite. */
export function combine(...parts: Spread[]): Spread {
  const variance = parts.reduce((total, part) => total + part.variance, 0);
  const weight = parts.reduce((sum, part) => sum + part.variance ** 2 / part.degreesOfFreedom, 0);
  return { variance, degreesOfFreedom: weight > 0 ? variance ** 2 / weight : Infinity };
}

/** The one-sided margin of error, which is exceeded with probability `tail`. */
export function margin({ variance, degreesOfFreedom }: Spread, tail: number): number {
  return studentQuantile(tail, degreesOfFreedom) * Math.sqrt(variance);
}

/** The interval around a time or a ratio, given the spread of its logarithm. By default it is of 95%. */
export function intervalAround(
  value: number,
  spread: Spread,
  tail = 0.025,
): { low: number; high: number } {
  const factor = Math.exp(margin(spread, tail));
  return { low: value / factor, high: value * factor };
}

/** How far an interval reaches above its estimate, as a fraction. Infinite if there is no interval. */
export function halfWidth({ low, high }: { low?: number; high?: number }): number {
  return low && high ? Math.sqrt(high / low) - 1 : Infinity;
}
