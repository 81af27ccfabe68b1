// Compares rows that were timed in the same turns, and so under the same load. Turns within a
// process are not independent, so each round of fresh processes gives one observation.
import { mean, median, sampleVariance } from 'simple-statistics';
import type { TimedRow } from './report.ts';
import type { Spread } from './statistics.ts';

/** A floor on the std between rounds, since a few can agree by luck. */
const minStd = 0.005;

/** A time for each turn of a round, or null for one that the row sat out. */
type Turns = readonly (number | null)[];

/**
 * One round's observation: the median log of `over`'s time over `under`'s, turn by turn. A turn that
 * either sat out is merged with the next. Undefined if one has no time at all.
 */
export function roundLogRatio(over: Turns, under: Turns): number | undefined {
  const logs: number[] = [];
  let [top, bottom] = [Infinity, Infinity];
  for (let turn = 0; turn < Math.max(over.length, under.length); turn++) {
    top = Math.min(top, over[turn] ?? Infinity);
    bottom = Math.min(bottom, under[turn] ?? Infinity);
    if (top === Infinity || bottom === Infinity) continue;
    logs.push(Math.log(top / bottom));
    top = bottom = Infinity;
  }
  return logs.length > 0 ? median(logs) : undefined;
}

const trimOf = (count: number) => Math.max(0, Math.floor((count - 2) / 5));

/** An outlier round, whose process shared its core with another tenant, does not move it. */
export function trimmedMean(logRatios: readonly number[]): number {
  const trim = trimOf(logRatios.length);
  return mean(logRatios.toSorted((a, b) => a - b).slice(trim, logRatios.length - trim));
}

/** The uncertainty of `trimmedMean`, by the winsorized variance (Tukey and McLaughlin). It takes two rounds. */
export function trimmedSpread(logRatios: readonly number[]): Spread {
  const count = logRatios.length;
  const trim = trimOf(count);
  const kept = count - 2 * trim;
  const sorted = logRatios.toSorted((a, b) => a - b);
  const winsorized = sorted.map((_, i) => sorted[Math.min(Math.max(i, trim), count - trim - 1)]);
  const squares = Math.max(sampleVariance(winsorized), minStd ** 2) * (count - 1);
  return { variance: squares / (kept * (kept - 1)), degreesOfFreedom: kept - 1 };
}

const roundCount = ({ turnsNs = {}, samplesNs = [] }: TimedRow) =>
  Math.max(Object.keys(turnsNs).length, samplesNs.length);

/**
 * How many times faster `row` is than `other`. The ratio is paired if the row with fewer rounds
 * shares most of them, and then `logRatios` has each. Otherwise it is that of the median times.
 */
export function speedRatio(
  row: TimedRow,
  other: TimedRow,
): { ratio: number; logRatios?: number[] } {
  const theirs = new Map(Object.entries((row.machine === other.machine && other.turnsNs) || {}));
  const logRatios = Object.entries(row.turnsNs ?? {}).flatMap(
    ([round, ours]) => roundLogRatio(theirs.get(round) ?? [], ours) ?? [],
  );
  return 2 * logRatios.length > Math.min(roundCount(row), roundCount(other))
    ? { ratio: Math.exp(trimmedMean(logRatios)), logRatios }
    : { ratio: other.medianNs / row.medianNs };
}
