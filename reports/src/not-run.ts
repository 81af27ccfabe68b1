// What a run's budget left out, in few words: there can be thousands of such rows.
import { groupBy, unique } from './collections.ts';
import type { NotRunRow, Report } from './report.ts';
import { formatBackend, plural } from './wording.ts';

export interface NotRunWork {
  machine: string;
  workload: string;
  rows: number;
  backends: string;
  shapes: string;
}

const maxShapes = 3;

export function notRunSentence({ notRun, machines }: Report): string {
  const stopped = machines.some(({ runs }) => runs.some((run) => run.stopped));
  const cause = stopped ? 'before the run was stopped' : 'within the time budget';
  return `${plural(notRun.length, 'row')} not run ${cause}`;
}

/** A list that is cut after `most` items. */
export function firstFew(items: readonly string[], most: number, separator: string): string {
  const rest = items.length > most ? [`and ${items.length - most} more`] : [];
  return [...items.slice(0, most), ...rest].join(separator);
}

/** One entry for each workload of each machine. */
export function notRunByWorkload({ notRun }: Report): NotRunWork[] {
  const shapeOf = ({ shape, options }: NotRunRow) => `${shape} ${options}`.trim();
  const groups = groupBy(notRun, ({ machine, workload }) => `${machine}\0${workload}`);
  return [...groups.values()].map((rows) => ({
    machine: rows[0].machine,
    workload: rows[0].workload,
    rows: rows.length,
    backends: unique(rows.map(formatBackend)).join(', '),
    shapes: firstFew(unique(rows.map(shapeOf)), maxShapes, '; '),
  }));
}
