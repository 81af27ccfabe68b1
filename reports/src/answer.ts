// What a report opens with: the best machine and backend for each family, and where low-bit loses.
import { groupBy, leastBy } from './collections.ts';
import { familyOf, isPeer, workKey } from './identity.ts';
import { isHardwareTiming, type Report, type TimedRow } from './report.ts';
import { fastest } from './speedups.ts';
import { geometricMean } from './statistics.ts';
import { formatBackend, formatRatio, plural } from './wording.ts';

export interface Standing {
  machine: string;
  backend: string;
  /** Its time over the winner's: the geometric mean over the work that both did. */
  timeRatio: number;
  sharedWork: number;
}

export interface FamilyAnswer {
  family: string;
  /** The winner, then those that did any of the same work, fastest first. */
  standings: Standing[];
  /** The winner's fastest method (a low-bit one, if any has a baseline) on its largest shape. */
  highlight: TimedRow;
  /** All of the winner's methods at that shape, fastest first. */
  methods: TimedRow[];
}

/** A backend on a machine, with its best time for each piece of work over all thread counts. */
type BestTimes = Map<string, TimedRow>;

function standing(times: BestTimes, winner: BestTimes): Standing {
  const ratios = [...times].flatMap(([work, row]) => {
    const best = winner.get(work);
    return best ? [row.medianNs / best.medianNs] : [];
  });
  const [row] = times.values();
  return {
    machine: row.machine,
    backend: formatBackend(row),
    timeRatio: ratios.length > 0 ? geometricMean(ratios) : NaN,
    sharedWork: ratios.length,
  };
}

function highlightOf(rows: TimedRow[]): TimedRow {
  const compared = rows.filter((row) => row.overF32);
  const candidates = compared.length > 0 ? compared : rows;
  const largest = leastBy(candidates, (row) => -(row.ops || row.bytesMoved || row.medianNs));
  // The same size may have another `shape` text, where a method has rate parameters of its own.
  const asLarge = ({ shape, ops }: TimedRow) =>
    shape === largest?.shape || (ops && ops === largest?.ops);
  return fastest(candidates.filter(asLarge)) ?? rows[0];
}

function answerFamily(family: string, rows: TimedRow[]): FamilyAnswer {
  const backends = [...groupBy(rows, (row) => `${row.machine}\0${formatBackend(row)}`).values()]
    .map((own) => own.toSorted((a, b) => b.medianNs - a.medianNs))
    .map((slowestFirst): BestTimes => new Map(slowestFirst.map((row) => [workKey(row), row])))
    .sort((a, b) => b.size - a.size);
  const winner = backends.reduce((best, next) =>
    standing(next, best).timeRatio < 1 ? next : best,
  );
  const others = backends
    .filter((times) => times !== winner)
    .map((times) => standing(times, winner))
    .filter(({ sharedWork }) => sharedWork > 0)
    .sort((a, b) => a.timeRatio - b.timeRatio);
  const highlight = highlightOf([...winner.values()]);
  const methods = [...winner.values()]
    .filter(({ shape }) => shape === highlight.shape)
    .sort((a, b) => a.medianNs - b.medianNs);
  return { family, standings: [standing(winner, winner), ...others], highlight, methods };
}

const ownTimings = ({ rows }: Report) => rows.filter(isHardwareTiming).filter((r) => !isPeer(r));

/** Families with an f32 baseline come first. Peers are measured against, and are not ranked. */
export function familyAnswers(report: Report): FamilyAnswer[] {
  return [...groupBy(ownTimings(report), familyOf)]
    .map(([family, rows]) => answerFamily(family, rows))
    .sort((a, b) => Number(!a.highlight.overF32) - Number(!b.highlight.overF32));
}

export type Loss = TimedRow & {
  /** How many of the workload's rows are slower than f32, of those that have a baseline. */
  slower: number;
  compared: number;
};

/** The worst row of each workload that is slower than f32 anywhere; the worst of all first. */
export function lowBitLosses(report: Report): Loss[] {
  const ratioOf = (row: TimedRow) => row.overF32?.ratio ?? Infinity;
  const compared = ownTimings(report).filter((row) => row.overF32);
  return [...groupBy(compared, (row) => row.workload).values()]
    .flatMap((rows) => {
      const slower = rows.filter((row) => ratioOf(row) < 1);
      const worst = leastBy(slower, ratioOf);
      return worst ? [{ ...worst, slower: slower.length, compared: rows.length }] : [];
    })
    .sort((a, b) => ratioOf(a) - ratioOf(b));
}

export function backendLabel({ machine, backend }: Standing, report: Report): string {
  return report.machines.length > 1 ? `${backend} on ${machine}` : backend;
}

/** By how much a family was won, as a phrase. */
export function describeLead({ standings }: FamilyAnswer, report: Report): string {
  const next = standings.at(1);
  if (!next) return 'no other backend did the same work';
  const lead = next.timeRatio < 1.03 ? 'level with' : `${formatRatio(next.timeRatio)} as fast as`;
  return `${lead} ${backendLabel(next, report)} (${plural(next.sharedWork, 'shared row')})`;
}

/** The one sentence that a reader should take away. */
export function headline(answers: FamilyAnswer[], report: Report): string {
  if (answers.length === 0) return 'No backend was timed on hardware';
  const contested = answers.filter(({ standings }) => standings.length > 1);
  const wins = groupBy(contested, ({ standings: [{ backend, machine }] }) =>
    report.machines.length > 1 ? `${machine}, with ${backend},` : `The ${backend} backend`,
  );
  const [name, won] = leastBy([...wins], ([, families]) => -families.length) ?? [];
  if (won) {
    if (contested.length === 1) return `${name} is fastest for ${won[0].family}`;
    const share = won.length === contested.length ? 'all' : `${won.length} of`;
    const kind = contested.length < answers.length ? 'contested families' : 'families';
    return `${name} is fastest in ${share} ${contested.length} ${kind}`;
  }
  const { standings, highlight } =
    leastBy(answers, (answer) => -(answer.highlight.overF32?.ratio ?? 0)) ?? answers[0];
  const where = backendLabel(standings[0], report);
  return highlight.overF32
    ? `${highlight.workload} runs at ${formatRatio(highlight.overF32.ratio)} the speed of f32, using ${where}`
    : `Timings of ${where}`;
}

/** How many times less state a row holds than its f32 baseline. */
export function stateSaving({ stateBytes, f32StateBytes }: TimedRow): number | undefined {
  return stateBytes && f32StateBytes ? f32StateBytes / stateBytes : undefined;
}
