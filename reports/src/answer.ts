// What a report opens with: the best choice within the error budget, and where low-bit loses.
// The page's script runs this again when the reader changes the budget.
import { groupBy, leastBy, naturalOrder, unique } from './collections.ts';
import {
  describeErrors,
  errorLimitOf,
  errorSize,
  formatLimit,
  worseErrorOf,
} from './error-budget.ts';
import { familyOf, isPeer, methodOf } from './identity.ts';
import { speedRatio } from './pairing.ts';
import { type Answerable, isHardwareTiming, type ReportRow, type TimedRow } from './report.ts';
import { formatBackend, formatRatio, formatTokenRate } from './wording.ts';

/** The answer for one kind of work, at one shape. */
export interface Answer {
  family: string;
  kind: string;
  /** The error budget. */
  limit: number;
  /** The best row within the budget. If there is none, the most accurate one, which is marked. */
  best: TimedRow;
  /** `best`, then the best row within the budget of each other backend, fastest first. */
  standings: TimedRow[];
  /** The methods of the backend that won, best first. Those past the budget come last. */
  methods: TimedRow[];
  /** One row of each backend that ran the shape, within the budget or not. */
  entrants: TimedRow[];
}

const backendKey = (row: ReportRow) => `${row.machine}\0${formatBackend(row)}`;
const methodKey = (row: ReportRow) => `${row.workload}\0${row.options}`;
const firstOfEach = (rows: TimedRow[], keyOf: (row: TimedRow) => string) =>
  [...groupBy(rows, keyOf).values()].map(([row]) => row);
const countOf = (rows: TimedRow[], keyOf: (row: TimedRow) => string) =>
  new Set(rows.map(keyOf)).size;
const sizeOf = (rows: TimedRow[]) =>
  rows.reduce((most, { ops, bytesMoved }) => Math.max(most, ops || bytesMoved || 0), 0);

export const isModel = (row: ReportRow) => familyOf(row) === 'model';
/** A step of an optimizer is a small part of training's time, and a large part of its memory. */
export const isRankedByBytes = (row: ReportRow) => familyOf(row) === 'optimizer';

/** Best first. Names settle a tie, so that the order of the files never does. */
function ranked(rows: readonly TimedRow[]): TimedRow[] {
  const excess = (row: TimedRow) => (row.pastBudget ? (errorSize(worseErrorOf(row)) ?? 0) : 0);
  const bytes = (row: TimedRow) => (isRankedByBytes(row) ? row.heldBytes || Number.MAX_VALUE : 0);
  return rows.toSorted(
    (a, b) =>
      excess(a) - excess(b) ||
      bytes(a) - bytes(b) ||
      a.medianNs - b.medianNs ||
      naturalOrder(backendKey(a) + methodKey(a), backendKey(b) + methodKey(b)),
  );
}

/** The rows of the shape that compares the most, and of those the largest. No budget changes it. */
export function atWidestShape(rows: readonly TimedRow[]): TimedRow[] {
  const shapes = [...groupBy(rows, (row) => row.shape).values()].map((same) => ({
    same,
    merits: [
      countOf(same, (row) => row.machine),
      countOf(same, backendKey),
      Number(same.some((row) => row.overF32)),
      countOf(same, (row) => row.workload),
      sizeOf(same),
    ],
  }));
  shapes.sort(
    (a, b) =>
      b.merits.map((merit, i) => merit - a.merits[i]).find(Boolean) ??
      naturalOrder(b.same[0].shape, a.same[0].shape),
  );
  return shapes.at(0)?.same ?? [];
}

/** `rows` are of one kind and shape. */
export function answerAt(rows: readonly TimedRow[], maxError: number | undefined): Answer {
  const order = ranked(rows);
  const [best] = order;
  const isRival = (row: TimedRow) =>
    row === best ||
    (!row.pastBudget && (!isRankedByBytes(row) || methodKey(row) === methodKey(best)));
  return {
    family: familyOf(best),
    kind: best.kind,
    limit: errorLimitOf(best, maxError),
    best,
    standings: firstOfEach(order.filter(isRival), backendKey),
    methods: firstOfEach(
      order.filter((row) => backendKey(row) === backendKey(best)),
      methodKey,
    ),
    entrants: firstOfEach(order, backendKey),
  };
}

/** Backends that did not run the widest shape are ranked at another, with all that ran that one. */
function answerKind(rows: TimedRow[], maxError: number | undefined): Answer[] {
  const answers: Answer[] = [];
  for (let rest = rows; rest.length > 0;) {
    const [{ shape }] = atWidestShape(rest);
    const answer = answerAt(
      rows.filter((row) => row.shape === shape),
      maxError,
    );
    const answered = new Set(answer.entrants.map(backendKey));
    rest = rest.filter((row) => !answered.has(backendKey(row)));
    answers.push(answer);
  }
  return answers;
}

const ownTimings = ({ rows }: Answerable) =>
  rows.filter(isHardwareTiming).filter((r) => !isPeer(r));

/** Whether any of its methods was measured against f32 or a peer. */
export const hasRival = ({ methods }: Answer) => methods.some((row) => row.overF32 ?? row.overPeer);

/** Whole models first, training before the rest, then work with a rival. Peers are not ranked. */
export function answersOf(report: Answerable): Answer[] {
  const place = ([answer]: Answer[]) =>
    isModel(answer.best) ? Number(!answer.kind.includes('train')) : 3 - Number(hasRival(answer));
  return [...groupBy(ownTimings(report), (row) => row.kind).values()]
    .map((rows) => answerKind(rows, report.maxError))
    .sort((a, b) => place(a) - place(b) || naturalOrder(a[0].kind, b[0].kind))
    .flat();
}

/** For a short summary: work that has no rival is left out, unless there is nothing else. */
export function mainAnswers(answers: Answer[]): Answer[] {
  const main = answers.filter((answer) => isModel(answer.best) || hasRival(answer));
  return main.length > 0 ? main : answers;
}

/** For each whole model's work and shape, the best row of each backend and peer. */
export function modelStandings(report: Answerable): TimedRow[] {
  const kinds = unique(answersOf(report).map(({ kind }) => kind));
  const rows = report.rows.filter(isHardwareTiming).filter(isModel);
  return [...groupBy(rows, (row) => `${row.kind}\0${row.shape}`).values()]
    .filter(([row]) => kinds.includes(row.kind))
    .sort(
      ([a], [b]) => kinds.indexOf(a.kind) - kinds.indexOf(b.kind) || naturalOrder(a.shape, b.shape),
    )
    .flatMap((same) => firstOfEach(ranked(same), backendKey));
}

export type Loss = TimedRow & {
  /** How many of the workload's rows are slower than f32, of those that have a baseline. */
  slower: number;
  compared: number;
};

/** The worst row of each workload that is slower than f32 anywhere; the worst of all first. */
export function lowBitLosses(report: Answerable): Loss[] {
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

export function backendLabel(row: ReportRow, report: Answerable): string {
  return formatBackend(row) + (report.machines.length > 1 ? ` on ${row.machine}` : '');
}

/** A method and its settings. A peer does a whole model's work in its own floats, whatever the keys. */
export function choiceName(row: ReportRow): string {
  const isRounded = row.arithmetic === 'bf16' || row.arithmetic === 'tf32';
  if (isModel(row)) return (isPeer(row) ? row.arithmetic : row.options) || methodOf(row);
  const method = methodOf(row);
  const name = isPeer(row) && isRounded ? method.replace('f32', row.arithmetic ?? '') : method;
  return `${name} ${row.options}`.trim();
}

/** What the answer is the best at, as a phrase. */
export function describeMerit({ best, limit }: Answer): string {
  const budget = `within ${formatLimit(limit)} error`;
  if (best.pastBudget) return `Nothing is ${budget}; the nearest`;
  return `${isRankedByBytes(best) ? 'Fewest bytes' : 'Fastest'} ${budget}`;
}

/** By how much the best backend won, as a phrase, if another was within the budget. */
export function describeLead({ best, standings }: Answer, report: Answerable): string {
  const next = standings.at(1);
  if (!next) return '';
  const { ratio } = speedRatio(best, next);
  const lead = ratio < 1.03 ? 'level with' : `${formatRatio(ratio)} as fast as`;
  return `${lead} ${backendLabel(next, report)}`;
}

export const spansMachines = (rows: TimedRow[]) => countOf(rows, (row) => row.machine) > 1;
const machinesOf = (answers: Answer[]) =>
  unique(answers.flatMap(({ entrants }) => entrants.map((row) => row.machine))).sort(naturalOrder);

/** Names the machines that share no shape with any other, and those that a ranking had to leave out. */
export function comparisonNotices(answers: Answer[]): string[] {
  const machines = machinesOf(answers);
  const compared = new Set(machinesOf(answers.filter(({ entrants }) => spansMachines(entrants))));
  const alone = machines.length > 1 ? machines.filter((machine) => !compared.has(machine)) : [];
  const leftOut = [...groupBy(answers, ({ kind }) => kind)].flatMap(([kind, [first, ...rest]]) => {
    const ranks = machinesOf([first]);
    const absent = machinesOf(rest).filter((m) => compared.has(m) && !ranks.includes(m));
    return absent.length > 0
      ? `These did not run ${kind} at ${first.best.shape}, and were not compared there: ${absent.join('; ')}`
      : [];
  });
  return alone.length === 0
    ? leftOut
    : [
        `These share no shape with another machine, and were not compared: ${alone.join('; ')}`,
        ...leftOut,
      ];
}

export const withError = (row: TimedRow) => describeErrors(row) && `, with ${describeErrors(row)}`;

/** The one sentence that a reader should take away. */
export function headline(answers: Answer[], report: Answerable): string {
  if (answers.length === 0) return 'No backend was timed on hardware';
  const several = machinesOf(answers).length > 1;
  const leading = [...groupBy(answers, ({ kind }) => kind).values()].map(([first]) => first);
  const compared = leading.filter(({ entrants }) => !several || spansMachines(entrants));
  if (compared.length === 0) return 'The machines share no shape, and were not compared';
  const usable = compared.filter(({ best }) => !best.pastBudget);
  if (usable.length === 0) return 'Nothing that was compared is within the error budget';
  const model = usable.find(({ best }) => isModel(best) && best.tokens)?.best;
  if (model)
    return `${model.kind} runs at ${formatTokenRate(model)} tokens/s using ${backendLabel(model, report)}${withError(model)}`;

  const contested = usable.filter(({ standings }) =>
    several ? spansMachines(standings) : standings.length > 1,
  );
  const wins = groupBy(contested, ({ best }) =>
    several
      ? `${best.machine}, with ${formatBackend(best)},`
      : `The ${formatBackend(best)} backend`,
  );
  const [name, won] = leastBy([...wins], ([, kinds]) => -kinds.length) ?? [];
  if (won) {
    if (contested.length === 1)
      return `${name} is fastest for ${won[0].kind}${withError(won[0].best)}`;
    const share = won.length === contested.length ? 'all' : `${won.length} of`;
    const isOneEach = unique(contested.map(({ family }) => family)).length === contested.length;
    const noun = isOneEach ? 'families' : 'kinds of work';
    return `${name} is fastest in ${share} ${contested.length} ${contested.length < leading.length ? 'contested ' : ''}${noun}`;
  }
  const { best } = leastBy(usable, (answer) => -(answer.best.overF32?.ratio ?? 0)) ?? usable[0];
  const where = backendLabel(best, report);
  return best.overF32
    ? `${best.workload} runs at ${formatRatio(best.overF32.ratio)} the speed of f32 using ${where}${withError(best)}`
    : `Timings of ${where}`;
}

/** How many times fewer bytes a row holds than its f32 baseline, if that is worth saying. */
export function byteSaving({ heldBytes, f32HeldBytes }: ReportRow): number | undefined {
  const saving = heldBytes && f32HeldBytes ? f32HeldBytes / heldBytes : 1;
  return saving > 1.05 ? saving : undefined;
}
