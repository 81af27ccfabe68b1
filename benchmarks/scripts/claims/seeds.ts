// Statistics over seeds. Arms with the same seed share their initial weights and their batches.
import { mean, sampleStandardDeviation } from 'simple-statistics';

export { mean };

/** Such as `88.3 ± 0.2`: the mean and the sample standard deviation. */
export function spread(values: readonly number[], digits: number): string {
  if (values.some(Number.isNaN)) return 'diverged';
  const format = (value: number) =>
    value.toLocaleString('en-US', {
      minimumFractionDigits: digits,
      maximumFractionDigits: digits,
      signDisplay: 'negative',
    });
  const center = format(mean([...values]));
  return new Set(values).size === 1
    ? center
    : `${center} ± ${format(sampleStandardDeviation([...values]))}`;
}

/** `a - b`, for each seed that both have. */
export const differences = (a: readonly number[], b: readonly number[]) =>
  a.slice(0, b.length).map((value, seed) => value - b[seed]);

/** Whether `a` is above `b` by more than twice the standard error of their differences. */
export function clearlyAbove(a: readonly number[], b: readonly number[]): boolean {
  const gaps = differences(a, b);
  return mean(gaps) > (2 * sampleStandardDeviation(gaps)) / Math.sqrt(gaps.length);
}
