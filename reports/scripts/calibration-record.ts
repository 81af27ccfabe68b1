// What the gate's calibration records, and the table that the docs show of it.
import { median } from 'simple-statistics';
import { escapeMarkdown, markdownTable } from '../src/formats/markdown-text.ts';

export interface CalibrationRun {
  /** Whether the head had the slowed kernel, or was the very same build as the base. */
  slowed: boolean;
  /** Whether a busy process ran beside the gate. */
  neighbour: boolean;
  outcome: 'pass' | 'fail' | 'inconclusive';
  /** The workloads that failed. */
  named: string[];
  /** The slowed workload's time over the base's. */
  ratio?: number;
  seconds: number;
}

export interface Calibration {
  setup: { machine: string; arguments: string[]; slowedWorkload: string };
  runs: CalibrationRun[];
}

export function calibrationTable({ setup, runs }: Calibration): string {
  const line = (
    name: string,
    target: string,
    among: CalibrationRun[],
    counts: (run: CalibrationRun) => boolean,
  ) => [
    name,
    target,
    ...[among.filter((run) => !run.neighbour), among.filter((run) => run.neighbour)].map((some) =>
      some.length > 0 ? `${some.filter(counts).length} of ${some.length}` : '',
    ),
  ];
  const slowed = runs.filter((run) => run.slowed);
  const table = markdownTable(
    ['Runs', 'Target', 'Quiet>', 'Under load>'],
    [
      line(
        'False alarms, a build against itself',
        'at most 1 in 40',
        runs.filter((run) => !run.slowed),
        (run) => run.outcome === 'fail',
      ),
      line(
        'A 10% slow-down caught, and only it named',
        'at least 19 in 20',
        slowed,
        (run) => String(run.named) === setup.slowedWorkload,
      ),
      line(
        'Inconclusive',
        'at most 1 quiet run in 10',
        runs,
        (run) => run.outcome === 'inconclusive',
      ),
    ],
  );
  const ratios = slowed.flatMap(({ ratio }) => ratio ?? []);
  const facts = [
    `On ${setup.machine}, the median run took ${median(runs.map((run) => run.seconds)).toFixed(1)} s.`,
    ratios.length > 0 &&
      `The slow-down of ${setup.slowedWorkload} measured ${(100 * (median(ratios) - 1)).toFixed(1)}%.`,
  ];
  return `${table}\n\n${escapeMarkdown(facts.filter(Boolean).join(' '))}`;
}
