// What the calibration of `bench` records, and the table that the docs show of it.
import { median, sum } from 'simple-statistics';
import { escapeMarkdown, markdownTable } from '../src/formats/markdown-text.ts';
import { plural } from '../src/wording.ts';

export const intervalsPath = 'reports/recorded/intervals.json';

export interface Intervals {
  /** Half-widths, as fractions. */
  overF32: number[];
  overItself: number[];
  /** How many intervals of a row over itself hold 1. */
  covered: number;
}

type BothWays = Record<'unpaired' | 'paired', Intervals>;

export interface IntervalRecord {
  setup: { machine: string; backend: string; budgetSeconds: number; neighbours: number };
  runs: {
    seconds: number;
    /** The mean load average, this run included. */
    load: number;
    /** The mean for a row. */
    rounds: number;
    /** From each block of five rounds in turn, as if the run had had no others. */
    fiveRounds: BothWays;
    allRounds: BothWays;
  }[];
}

const percent = (fraction: number) => `${(100 * fraction).toFixed(1)}%`;

export function intervalsTable({ setup, runs }: IntervalRecord): string {
  const line = (name: string, rounds: 'fiveRounds' | 'allRounds', way: keyof BothWays) => {
    const all = runs.map((run) => run[rounds][way]);
    const [overF32, overItself] = [all.flatMap((i) => i.overF32), all.flatMap((i) => i.overItself)];
    const covered = sum(all.map((intervals) => intervals.covered));
    return [
      name,
      way,
      ...[overF32, overItself].map((widths) => `±${percent(median(widths))}`),
      `${covered} of ${overItself.length} (${percent(covered / overItself.length)})`,
    ];
  };
  const table = markdownTable(
    ['Rounds', 'Interval', 'Median over f32>', 'Median over itself>', 'Over itself, holds 1>'],
    [
      line('Five', 'fiveRounds', 'unpaired'),
      line('Five', 'fiveRounds', 'paired'),
      line('All', 'allRounds', 'unpaired'),
      line('All', 'allRounds', 'paired'),
      ['Target', '', '±5%', '±5%', '95%'],
    ],
  );
  const range = (key: 'seconds' | 'load') => {
    const values = runs.map((run) => run[key]);
    return [...new Set([Math.min(...values), Math.max(...values)])].join(' to ');
  };
  const beside =
    setup.neighbours > 0
      ? plural(setup.neighbours, 'busy neighbour')
      : 'the other CPU-bound processes that were running on the same cores';
  const byRun = runs.map(
    (run) => `±${percent(median(run.allRounds.paired.overF32))} in ${run.rounds} rounds`,
  );
  const facts = `On ${setup.machine}: ${plural(runs.length, 'run')} of ${setup.backend} on one thread, beside ${beside}, with a budget of ${setup.budgetSeconds} s. They took ${range('seconds')} s, at a load average of ${range('load')}. Their paired medians over f32 were ${byRun.join(', ')}.`;
  return `${table}\n\n${escapeMarkdown(facts)}`;
}
