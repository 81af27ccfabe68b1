// A paired test that may be looked at again and again. Each observation is the logarithm of the
// head's time over the base's, in one pair of fresh processes.
import { margin } from '@lowbit/reports/statistics';
import { mean, sampleVariance } from 'simple-statistics';
import { type Estimate, falseAlarmRate } from './verdicts.ts';

/** The counts of observations at which a row is judged. The error rates are shared out among them. */
export const looks = [4, 5, 6, 8, 10, 13, 17, 22, 30, 42, 60];

/** With fewer observations than this, nothing is claimed. */
export const minObservations = 3;

/** A few processes can agree by luck; no machine is steadier than this between them. */
const leastDeviation = 0.005;

/**
 * A trimmed mean with its winsorized variance (Tukey and McLaughlin), so that the odd process that
 * shared a core with a neighbour neither moves the estimate nor widens it much.
 */
export function estimate(logRatios: readonly number[], rowCount: number): Estimate {
  const count = logRatios.length;
  const trim = Math.floor((count - 1) / 5);
  const sorted = logRatios.toSorted((a, b) => a - b);
  const kept = sorted.slice(trim, count - trim);
  const winsorized = sorted.map((_, i) => sorted[Math.min(Math.max(i, trim), count - trim - 1)]);
  const squares = Math.max(sampleVariance(winsorized), leastDeviation ** 2) * (count - 1);
  const spread = {
    variance: squares / (kept.length * (kept.length - 1)),
    degreesOfFreedom: kept.length - 1,
  };
  const tail = falseAlarmRate / looks.length;
  return {
    center: mean(kept),
    alarmMargin: margin(spread, tail / rowCount),
    passMargin: margin(spread, tail),
  };
}
