// Times rows on two builds in turns, until each is decided or the time is up.
import { median } from 'simple-statistics';
import type { Contestant, Failure } from '../contestant.ts';
import type { Case } from '../plan.ts';
import { type Outcome, screen } from './screening.ts';
import { estimate, looks } from './sequential.ts';
import {
  type Findings,
  type Judgement,
  judgeTime,
  type RowName,
  type Screened,
} from './verdicts.ts';

export type Pair<T> = readonly [base: T, head: T];

/** One backend in both builds, and the rows to time on it. */
export interface Lane {
  sides: Pair<Contestant>;
  deviceKinds: Pair<Outcome['deviceKind']>;
  /** Called when both processes are ready, before they are timed. */
  beforeTiming?: () => Promise<unknown>;
  rows: { name: RowName; cases: Pair<Case> }[];
}

export interface DuelOptions {
  thresholdPercent: number;
  budgetMs: number;
  signal?: AbortSignal;
  onProgress?: (decided: number, total: number, round: number) => void;
  /** In milliseconds. */
  now?: () => number;
}

interface Tally {
  name: RowName;
  cases: Pair<Case>;
  /** One for each pair of processes. */
  observations: { baseNs: number; headNs: number; logRatio: number }[];
  settled?: Screened;
}

/** Turns are short, so that whatever else the machine does hits both sides alike. */
const turnMs = 2;
/** A row is timed for this long in each pair of processes, which is about what it costs to set up. */
const visitMs = 120;
/** A process holds all the rows that it has run, so it is given only so many. */
const rowsPerProcess = 8;

export const both = <A, B>([base, head]: Pair<A>, work: (side: A, index: number) => Promise<B>) =>
  Promise.all([work(base, 0), work(head, 1)]);

/** Every new process has its output checked, or recognised as one that was. */
async function prepare({ sides, deviceKinds }: Lane, tally: Tally): Promise<void> {
  const [base, head] = await both(sides, async (side, i): Promise<Outcome> => {
    const outcome = await side.prepare(tally.cases[i]);
    if (outcome.status !== 'ok') return outcome;
    return { ...outcome, error: { ...outcome.error }, deviceKind: deviceKinds[i] };
  });
  tally.settled = screen(base, head);
}

/** Adds one observation, unless a side fails. The side that goes first alternates. */
async function visit(
  { sides }: Lane,
  tally: Tally,
  round: number,
  now: () => number,
): Promise<void> {
  const times: Pair<number[]> = [[], []];
  const start = now();
  for (let turn = 0; turn === 0 || turn % 2 === 1 || now() - start < visitMs; turn++) {
    for (const i of (turn + round) % 2 === 0 ? [0, 1] : [1, 0]) {
      const sampled = await sides[i].sample(tally.cases[i], turnMs);
      if (sampled.status !== 'ok') {
        tally.settled = failed(i, sampled);
        return;
      }
      times[i].push(median(sampled.samplesNs));
      if (tally.name.threads > 1) await sides[i].settle();
    }
  }
  const [base, head] = times;
  const logRatio = median(base.map((time, turn) => Math.log(head[turn] / time)));
  tally.observations.push({ baseNs: median(base), headNs: median(head), logRatio });
}

function failed(side: number, failure: Failure): Tally['settled'] {
  const fine: Outcome = { status: 'ok' };
  return side === 0 ? screen(failure, fine) : screen(fine, failure);
}

function judge({ observations }: Tally, rowCount: number, thresholdPercent: number): Judgement {
  if (observations.length < looks[0]) {
    return { verdict: 'inconclusive', reason: 'the time budget ended too early' };
  }
  return judgeTime(
    estimate(
      observations.map(({ logRatio }) => logRatio),
      rowCount,
    ),
    thresholdPercent,
  );
}

/** A row that looks faster is given a few more rounds to prove it. */
function isFinal(
  { verdict, ratio = 1 }: Judgement,
  count: number,
  thresholdPercent: number,
): boolean {
  if (count === looks.at(-1)) return true;
  const looksFaster = ratio * (1 + thresholdPercent / 100) < 1;
  return verdict !== 'inconclusive' && !(verdict === 'same' && looksFaster && count < 10);
}

export async function duel(lanes: readonly Lane[], options: DuelOptions): Promise<Findings> {
  const { thresholdPercent, budgetMs, signal, onProgress, now = () => performance.now() } = options;
  const deadline = now() + budgetMs;
  const tallies = new Map(
    lanes.map((lane) => [lane, lane.rows.map((row): Tally => ({ ...row, observations: [] }))]),
  );
  const all = [...tallies.values()].flat();
  const isOpen = ({ settled }: Tally) => !settled;

  async function runProcesses(lane: Lane, rows: Tally[], round: number): Promise<void> {
    // Every row is checked once, however late it is: a wrong answer must not pass as undecided.
    for (const tally of rows) {
      if (round === 0 || now() < deadline) await prepare(lane, tally);
      signal?.throwIfAborted();
    }
    await lane.beforeTiming?.();
    for (const tally of rows.filter(isOpen)) {
      if (now() >= deadline) return;
      await visit(lane, tally, round, now);
      signal?.throwIfAborted();
      const count = tally.observations.length;
      if (isOpen(tally) && looks.includes(count)) {
        const judgement = judge(tally, all.length, thresholdPercent);
        if (isFinal(judgement, count, thresholdPercent)) tally.settled = judgement;
      }
      onProgress?.(all.length - all.filter(isOpen).length, all.length, round + 1);
    }
  }

  for (let round = 0; all.some(isOpen) && (round === 0 || now() < deadline); round++) {
    for (const [lane, rows] of tallies) {
      const open = rows.filter(isOpen);
      for (let first = 0; first < open.length; first += rowsPerProcess) {
        try {
          await runProcesses(lane, open.slice(first, first + rowsPerProcess), round);
        } finally {
          await both(lane.sides, (side) => side.stop());
        }
      }
    }
  }

  const findings: Findings = { rows: [], skipped: [] };
  for (const tally of all) {
    const { name, observations, settled = judge(tally, all.length, thresholdPercent) } = tally;
    if ('skip' in settled) {
      findings.skipped.push({ ...name, reason: settled.skip });
      continue;
    }
    const timing = settled.ratio !== undefined && {
      baseNs: median(observations.map(({ baseNs }) => baseNs)),
      headNs: median(observations.map(({ headNs }) => headNs)),
      processes: observations.length,
    };
    findings.rows.push({ ...name, ...settled, ...timing });
  }
  return findings;
}
