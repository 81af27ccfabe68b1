import { unique } from '../src/collections.ts';
import { formatSpeedup } from '../src/formats/markdown.ts';
import { escapeMarkdown, markdownTable } from '../src/formats/markdown-text.ts';
import { isHardwareTiming, type Report, type ReportMachine, type TimedRow } from '../src/report.ts';
import { fastest, speedup } from '../src/speedups.ts';
import { formatRatio, plural } from '../src/wording.ts';
import type { Target } from './targets.ts';

function cell(target: Target, rows: TimedRow[], threads: number): string {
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
  const rival = find(against.workload ?? target.workload, against.backends ?? [target.backend]);
  if (!own || !rival) return 'not measured';
  const measured = speedup(own, rival);
  return `${measured.ratio >= target.atLeast ? 'met' : 'MISSED'}: ${formatSpeedup(measured)}`;
}

function machineTable(targets: Target[], machine: ReportMachine, rows: TimedRow[]): string {
  const threadCounts = unique(rows.map(({ threads }) => threads)).sort((a, b) => a - b);
  return markdownTable(
    [
      'Backend',
      'Work',
      'Against',
      'Target>',
      ...threadCounts.map((count) => plural(count, 'thread')),
    ],
    targets.map((target) => [
      target.backend,
      `${target.workload}, ${target.shape[0]}`,
      target.against.name,
      formatRatio(target.atLeast),
      ...threadCounts.map((threads) =>
        target.only && !target.only[1](machine)
          ? `needs ${target.only[0]}`
          : cell(target, rows, threads),
      ),
    ]),
  );
}

/** For each machine, every target beside its measured ratio. Browser rows and users' tensors do not count. */
export function targetsTable(targets: Target[], { machines, rows }: Report): string {
  const eligible = rows.filter(isHardwareTiming).filter((row) => !row.runtime && !row.input);
  return machines
    .flatMap((machine) => {
      const own = eligible.filter((row) => row.machine === machine.label);
      if (own.length === 0) return [];
      return [`On ${escapeMarkdown(machine.label)}:`, machineTable(targets, machine, own)];
    })
    .join('\n\n');
}
