import type { Row } from '@lowbit/reports';

export type Verdict = 'faster' | 'same' | 'slower' | 'inconclusive' | 'missing' | 'wrong';

export interface Judgement {
  verdict: Verdict;
  reason?: string;
  /** The head's time over the base's, and the bounds that the verdict rests on. */
  ratio?: number;
  low?: number;
  high?: number;
}

export type RowName = Pick<Row, 'workload' | 'params' | 'backend' | 'threads'> & {
  /** Unique within a gate run. */
  name: string;
};

export interface GateRow extends RowName, Judgement {
  baseNs?: number;
  headNs?: number;
  /** How many processes timed the row, in the build with fewer. */
  processes?: number;
}

export interface Findings {
  rows: GateRow[];
  /** Rows that the base gives nothing to compare with, such as new ones. They cannot fail. */
  skipped: (RowName & { reason: string })[];
}

export interface GateResult extends Findings {
  outcome: 'pass' | 'fail' | 'inconclusive';
  base: string;
  head: string;
  thresholdPercent: number;
}

export const fails = ({ verdict }: Judgement) => ['slower', 'missing', 'wrong'].includes(verdict);

export function outcomeOf(rows: readonly Judgement[]): GateResult['outcome'] {
  if (rows.some(fails)) return 'fail';
  return rows.some(({ verdict }) => verdict === 'inconclusive') ? 'inconclusive' : 'pass';
}

/** An estimate of the logarithm of a ratio of times. */
export interface Estimate {
  center: number;
  /** Bonferroni-corrected for the number of rows, since any one of them can raise an alarm. */
  alarmMargin: number;
  /** Not corrected, since a run passes only if every row does. */
  passMargin: number;
}

/**
 * The estimate's side of the threshold gives the verdict, once the opposite mistake is ruled out:
 * `slower` needs proof that the row has changed, and `same` that it has not lost twice the threshold.
 */
export function judgeTime(
  { center, alarmMargin, passMargin }: Estimate,
  thresholdPercent: number,
): Judgement {
  const threshold = Math.log1p(thresholdPercent / 100);
  let verdict: Verdict = 'inconclusive';
  if (Math.abs(center) > Math.max(threshold, alarmMargin))
    verdict = center > 0 ? 'slower' : 'faster';
  else if (center <= threshold && center + passMargin < 2 * threshold) verdict = 'same';
  const margin = verdict === 'same' ? passMargin : alarmMargin;
  return {
    verdict,
    ratio: Math.exp(center),
    low: Math.exp(center - margin),
    high: Math.exp(center + margin),
  };
}

/** A verdict that needed no timing, or the reason why there can be none. */
export type Screened = Judgement | { skip: string };

export function addScreened(
  findings: Findings,
  name: RowName,
  screened: Screened | undefined,
): void {
  if (screened && 'skip' in screened) findings.skipped.push({ ...name, reason: screened.skip });
  else if (screened) findings.rows.push({ ...name, ...screened });
}
