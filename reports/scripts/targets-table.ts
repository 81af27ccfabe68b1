import { unique } from '../src/collections.ts';
import { formatSpeedup } from '../src/formats/markdown.ts';
import { escapeMarkdown, markdownTable } from '../src/formats/markdown-text.ts';
import { isHardwareTiming, type Report, type ReportMachine, type TimedRow } from '../src/report.ts';
import { fastest, speedup } from '../src/speedups.ts';
import { formatRatio, plural } from '../src/wording.ts';
import type { Target } from './targets.ts';

function cell(target: Target, rows: TimedRow[], threads: number): string | undefined {
  const {
    against,
    shape: [, params],
  } = target;
  const find = (workload: string, backends: string[]) =>
    fastest(
      rows.filter(
        (row) =>
          row.workload === workload &&
          backends.includes(row.backend) &&
          row.threads === threads &&
          Object.entries(params).every(([key, value]) => (row.params[key] ?? value) === value),
      ),
    );
  const own = find(target.workload, [target.backend]);
  const other = find(against.workload ?? target.workload, against.backends ?? [target.backend]);
  if (!own || !other) return undefined;
  const measured = speedup(own, other);
  const { ratio, low = ratio, high = ratio } = measured;
  const verdict = low >= target.atLeast ? 'met' : high < target.atLeast ? 'MISSED' : 'undecided';
  return `${verdict}: ${formatSpeedup(measured)}`;
}

/**
 * For each machine, the targets beside their measured ratios. It leaves out those that only other
 * machines measured. Browser rows and users' tensors do not count.
 */
export function targetsTable(targets: Target[], { machines, rows }: Report): string {
  const eligible = rows.filter(isHardwareTiming).filter((row) => !row.runtime && !row.input);
  const rowsOn = (machine: ReportMachine) =>
    eligible.filter((row) => row.machine === machine.label);
  const threadCountsOn = (machine: ReportMachine) =>
    unique(rowsOn(machine).map(({ threads }) => threads)).sort((a, b) => a - b);
  const cellsOn = (machine: ReportMachine, target: Target) =>
    threadCountsOn(machine).map((threads) => cell(target, rowsOn(machine), threads));
  const lineOn = (machine: ReportMachine, target: Target) => {
    const isMeasuredOn = (some: ReportMachine) => cellsOn(some, target).some(Boolean);
    if (!isMeasuredOn(machine) && machines.some(isMeasuredOn)) return [];
    const { backend, workload, shape, against, atLeast } = target;
    const cells = cellsOn(machine, target).map((text) => text ?? 'not measured');
    return [[backend, `${workload}, ${shape[0]}`, against.name, formatRatio(atLeast), ...cells]];
  };
  return machines
    .flatMap((machine) => [
      `On ${escapeMarkdown(machine.label)}:`,
      markdownTable(
        [
          ...['Backend', 'Work', 'Against', 'Target>'],
          ...threadCountsOn(machine).map((count) => plural(count, 'thread')),
        ],
        targets.flatMap((target) => lineOn(machine, target)),
      ),
    ])
    .join('\n\n');
}
