// A group-sequential paired test, which may stop at any of several looks.
// Each observation is the logarithm of the head's time over the base's, in one pair of fresh processes.
import { margin } from '@lowbit/reports/statistics';
import { mean, sampleVariance } from 'simple-statistics';
import type { Estimate } from './verdicts.ts';

/** The counts of observations at which a row is judged. The error rates are shared out among them. */
export const looks = [3, 4, 5, 6, 8, 10, 13, 17, 22, 30, 42, 60];

/** Over all looks: the chance that any unchanged row fails, and that a slow one passes. */
const falseAlarmRate = 0.01;
const missRate = 0.03;

/** A floor on the std between processes, since a few can agree by luck. */
const minStd = 0.005;

/**
 * A trimmed mean with its winsorized variance (Tukey and McLaughlin), so that an outlier process,
 * which shared its core with another tenant, neither moves the estimate nor widens it much.
 */
export function estimate(logRatios: readonly number[], rowCount: number): Estimate {
  const count = logRatios.length;
  const trim = Math.floor((count - 2) / 5);
  const sorted = logRatios.toSorted((a, b) => a - b);
  const kept = sorted.slice(trim, count - trim);
  const winsorized = sorted.map((_, i) => sorted[Math.min(Math.max(i, trim), count - trim - 1)]);
  const squares = Math.max(sampleVariance(winsorized), minStd ** 2) * (count - 1);
  const spread = {
    variance: squares / (kept.length * (kept.length - 1)),
    degreesOfFreedom: kept.length - 1,
  };
  return {
    center: mean(kept),
    alarmMargin: margin(spread, falseAlarmRate / looks.length / rowCount),
    passMargin: margin(spread, missRate / looks.length),
  };
}
