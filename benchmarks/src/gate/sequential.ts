// A group-sequential paired test, which may stop at any of several looks.
// Each observation is the logarithm of the head's time over the base's, in one pair of fresh processes.
import { trimmedMean, trimmedSpread } from '@lowbit/reports/pairing';
import { margin } from '@lowbit/reports/statistics';
import type { Estimate } from './verdicts.ts';

/** The counts of observations at which a row is judged. The error rates are shared out among them. */
export const looks = [3, 4, 5, 6, 8, 10, 13, 17, 22, 30, 42, 60];

/** Over all looks: the chance that any unchanged row fails, and that a slow one passes. */
const falseAlarmRate = 0.01;
const missRate = 0.03;

export function estimate(logRatios: readonly number[], rowCount: number): Estimate {
  const spread = trimmedSpread(logRatios);
  return {
    center: trimmedMean(logRatios),
    alarmMargin: margin(spread, falseAlarmRate / looks.length / rowCount),
    passMargin: margin(spread, missRate / looks.length),
  };
}
