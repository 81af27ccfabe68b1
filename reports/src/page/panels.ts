// The charts of one family. To add a chart, add an entry.
import { choiceName, isRankedByBytes } from '../answer.ts';
import { groupBy, leastBy, unique } from '../collections.ts';
import { errorFloor, worseErrorOf } from '../error-budget.ts';
import { isPeer } from '../identity.ts';
import type { Speedup, TimedRow } from '../report.ts';
import {
  formatByteRate,
  formatBytes,
  formatDuration,
  formatEnergy,
  formatError,
  formatRatio,
} from '../wording.ts';
import { barPlot } from './charts/bars.ts';
import { linePlot, type Measure, scatterPlot } from './charts/points.ts';
import { operationRate } from './charts/roofline.ts';
import { type Group, methodColor, type Plot } from './charts/style.ts';

/** The rows that the reader has chosen, with a group for each backend of each machine. */
export interface View {
  chosen: Group[];
  anyShape: Group[];
  anyThreads: Group[];
}

export interface Panel {
  title: string;
  caption: string;
  /** Alternatives that the reader can switch between. */
  choices?(view: View): string[];
  plot(view: View, choice: string): Plot | undefined;
  /** How to measure what the chart needs, shown when there is nothing to draw. */
  hint?: string;
}

const rowsOf = (groups: Group[]) => groups.flatMap(({ rows }) => rows);
const only = (groups: Group[], keep: (row: TimedRow) => boolean) =>
  groups.map((group) => ({ ...group, rows: group.rows.filter(keep) }));

/** Bytes and error belong to the method, so one row stands for all backends: the worst of ours. */
function byMethod(groups: Group[], { of }: Measure): Group[] {
  const methods = groupBy(
    rowsOf(groups).filter((row) => !isPeer(row)),
    choiceName,
  );
  const rows = [...methods.values()].flatMap(
    (same) => leastBy(same, (row) => -(of(row) ?? 0)) ?? [],
  );
  if (rows.some(isRankedByBytes)) rows.sort((a, b) => (of(a) ?? 0) - (of(b) ?? 0));
  return [{ name: '', color: methodColor, rows }];
}

const speedupBar = (speedup: Speedup | undefined) =>
  speedup && { ...speedup, value: speedup.ratio, label: formatRatio(speedup.ratio) };

const bar =
  ({ of, format }: Measure) =>
  (row: TimedRow) => {
    const value = of(row);
    return value === undefined ? undefined : { value, label: format(value) };
  };

const error: Measure = {
  of: (row) => worseErrorOf(row)?.relativeL1 ?? undefined,
  format: formatError,
};
/** Exact methods have no place on a logarithmic axis, so they are drawn at the floor. */
const flooredError: Measure = {
  of(row) {
    const value = error.of(row);
    return value === undefined ? undefined : Math.max(value, errorFloor);
  },
  format: (value) =>
    value < errorFloor ? '' : (value === errorFloor ? '≤' : '') + formatError(value),
};
const time: Measure = { name: 'time', of: (row) => row.medianNs, format: formatDuration };
const energy: Measure = { name: 'energy', of: (row) => row.joules, format: formatEnergy };
const state: Measure = {
  name: 'bytes held',
  of: (row) => row.heldBytes,
  format: formatBytes,
  binary: true,
};
const traffic: Measure = {
  name: 'bytes moved',
  of: (row) => row.bytesMoved,
  format: formatBytes,
  binary: true,
};
const threads: Measure = {
  name: 'threads',
  of: (row) => row.threads,
  format: String,
  binary: true,
};
const byteRate: Measure = {
  of: ({ bytesMoved, medianNs }) => bytesMoved && (bytesMoved / medianNs) * 1e9,
  format: formatByteRate,
};
const operations: Measure = {
  name: 'operations in one call',
  of: (row) => row.ops,
  format: new Intl.NumberFormat('en', { notation: 'compact' }).format,
};

const bytesIn = (groups: Group[]) =>
  rowsOf(groups).some((row) => row.stateBytes) ? state : traffic;
const countsOps = (groups: Group[]) => rowsOf(groups).some((row) => row.ops);
const rateIn = (groups: Group[]) => (countsOps(groups) ? operationRate : byteRate);

/** The methods that some backend ran more than once, low-bit ones first. */
function repeatedMethods(groups: Group[]): string[] {
  const repeated = groups.flatMap(({ rows }) =>
    [...groupBy(rows, choiceName).values()].filter((r) => r.length > 1),
  );
  return unique(
    repeated
      .sort(([a], [b]) => Number(!a.overF32) - Number(!b.overF32))
      .map(([row]) => choiceName(row)),
  );
}

export const panels: Panel[] = [
  {
    title: 'Speed-up over f32',
    caption: 'Against f32 on the same backend. Past 1×, low-bit pays.',
    plot: ({ chosen }) => barPlot(chosen, (row) => speedupBar(row.overF32), { parity: true }),
  },
  {
    title: 'Speed-up over peers',
    caption: 'Against other libraries on the same work, or else on its float form.',
    choices: ({ chosen }) => [
      'The fastest peer',
      ...unique(
        rowsOf(chosen).flatMap(({ overPeers = [] }) => overPeers.map((peer) => peer.backend)),
      ),
    ],
    plot({ chosen }, choice) {
      const against = (row: TimedRow) =>
        isPeer({ backend: choice })
          ? row.overPeers?.find(({ backend }) => backend === choice)
          : row.overPeer;
      return barPlot(chosen, (row) => speedupBar(against(row)), { parity: true });
    },
    hint: 'peers (--peers)',
  },
  {
    title: 'Speed',
    caption: 'A longer bar is faster. Labels give the time of one call.',
    plot: ({ chosen }) =>
      barPlot(chosen, ({ medianNs }) => ({
        value: 1e9 / medianNs,
        label: formatDuration(medianNs),
      })),
  },
  {
    title: 'Error against speed',
    caption: 'Lower left is better.',
    plot: ({ chosen }) => scatterPlot(chosen, time, flooredError),
  },
  {
    title: 'Error against bytes',
    caption: 'Lower left is better.',
    plot: ({ chosen }) => scatterPlot(byMethod(chosen, error), bytesIn(chosen), flooredError),
  },
  {
    title: 'Bytes',
    caption: 'State kept, with an optimizer’s weights. In a family that keeps none, bytes moved.',
    plot: ({ chosen }) => barPlot(byMethod(chosen, bytesIn(chosen)), bar(bytesIn(chosen))),
  },
  {
    title: 'Error',
    caption:
      'Relative L1 distance from exact arithmetic; the realistic error, where that is larger.',
    plot: ({ chosen }) => barPlot(byMethod(chosen, error), bar(error)),
  },
  {
    title: 'Energy',
    caption: 'For one call, idle power included. Shorter is better.',
    plot: ({ chosen }) => barPlot(chosen, bar(energy)),
  },
  {
    title: 'Scaling with size',
    caption: 'Throughput at every shape.',
    choices: ({ anyShape }) => repeatedMethods(anyShape),
    plot: ({ anyShape }, method) =>
      linePlot(
        only(anyShape, (row) => choiceName(row) === method),
        countsOps(anyShape) ? operations : traffic,
        rateIn(anyShape),
      ),
    hint: 'scaling with size (--set KEY=A,B)',
  },
  {
    title: 'Scaling with threads',
    caption: 'Throughput at every thread count.',
    choices: ({ anyThreads }) => repeatedMethods(anyThreads),
    plot: ({ anyThreads }, method) =>
      linePlot(
        only(anyThreads, (row) => choiceName(row) === method),
        threads,
        rateIn(anyThreads),
      ),
    hint: 'scaling with threads (--threads 1,2)',
  },
];
