// Times rows on two builds in turns, until each is decided or the time is up.
import { roundLogRatio } from '@lowbit/reports/pairing';
import { median } from 'simple-statistics';
import type { Case } from '../plan.ts';
import type { Worker } from '../workers/client.ts';
import type { Failure } from '../workers/protocol.ts';
import { type RowSummary, screen } from './screening.ts';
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
export interface WorkerPair {
  workers: Pair<Worker>;
  deviceKinds: Pair<RowSummary['deviceKind']>;
  /** Called when both processes are ready, before they are timed. */
  beforeTiming?: () => Promise<unknown>;
  rows: { name: RowName; cases: Pair<Case> }[];
}

export interface PairedOptions {
  thresholdPercent: number;
  budgetMs: number;
  signal?: AbortSignal;
  onProgress?: (decided: number, total: number, round: number) => void;
  /** In milliseconds. */
  now?: () => number;
}

interface PairedRow {
  name: RowName;
  cases: Pair<Case>;
  /** One for each pair of processes. */
  observations: { baseNs: number; logRatio: number }[];
  settled?: Screened;
}

/** Turns are short, so that whatever else the machine does hits both builds alike. */
const turnMs = 2;
/** A row is timed for this long in each pair of processes, which is about what it costs to set up. */
const visitMs = 120;
/** A process holds all the rows that it has run, so it is given only so many. */
const rowsPerProcess = 8;

export const both = <A, B>([base, head]: Pair<A>, work: (value: A, index: number) => Promise<B>) =>
  Promise.all([work(base, 0), work(head, 1)]);

/** Every new process has its output checked, unless its digest matches one that passed. */
async function prepare({ workers, deviceKinds }: WorkerPair, row: PairedRow): Promise<void> {
  const [base, head] = await both(workers, async (worker, i): Promise<RowSummary> => {
    const outcome = await worker.prepare(row.cases[i]);
    if (outcome.status !== 'ok') return outcome;
    return { ...outcome, error: { ...outcome.error }, deviceKind: deviceKinds[i] };
  });
  row.settled = screen(base, head);
}

/** Adds one observation, unless a worker fails. The build that goes first alternates. */
async function visit(
  { workers }: WorkerPair,
  row: PairedRow,
  round: number,
  now: () => number,
): Promise<void> {
  const times: Pair<number[]> = [[], []];
  const start = now();
  for (let turn = 0; turn === 0 || turn % 2 === 1 || now() - start < visitMs; turn++) {
    for (const i of (turn + round) % 2 === 0 ? [0, 1] : [1, 0]) {
      const sampled = await workers[i].sample(row.cases[i], turnMs);
      if (sampled.status !== 'ok') {
        row.settled = failed(i, sampled);
        return;
      }
      times[i].push(median(sampled.samplesNs));
      if (row.name.threads > 1) await workers[i].settle();
    }
  }
  const [base, head] = times;
  const logRatio = roundLogRatio(head, base);
  if (logRatio !== undefined) row.observations.push({ baseNs: median(base), logRatio });
}

function failed(index: number, failure: Failure): PairedRow['settled'] {
  const fine: RowSummary = { status: 'ok' };
  return index === 0 ? screen(failure, fine) : screen(fine, failure);
}

function judge({ observations }: PairedRow, rowCount: number, thresholdPercent: number): Judgement {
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

/**
 * The head's time is the base's times the paired ratio. Its own median may come from moments of
 * another load than the base's, and then contradict the verdict.
 */
function timesOf({ observations }: PairedRow, ratio: number) {
  const baseNs = median(observations.map(({ baseNs }) => baseNs));
  return { baseNs, headNs: baseNs * ratio, processes: observations.length };
}

export async function comparePaired(
  pairs: readonly WorkerPair[],
  options: PairedOptions,
): Promise<Findings> {
  const { thresholdPercent, budgetMs, signal, onProgress, now = () => performance.now() } = options;
  const deadline = now() + budgetMs;
  const rowsOf = new Map(
    pairs.map((pair) => [pair, pair.rows.map((row): PairedRow => ({ ...row, observations: [] }))]),
  );
  const all = [...rowsOf.values()].flat();
  const isOpen = ({ settled }: PairedRow) => !settled;

  async function runProcesses(pair: WorkerPair, rows: PairedRow[], round: number): Promise<void> {
    // Every row is checked once, however late it is: a wrong answer must not pass as undecided.
    for (const row of rows) {
      if (round === 0 || now() < deadline) await prepare(pair, row);
      signal?.throwIfAborted();
    }
    await pair.beforeTiming?.();
    for (const row of rows.filter(isOpen)) {
      if (now() >= deadline) return;
      await visit(pair, row, round, now);
      signal?.throwIfAborted();
      const count = row.observations.length;
      if (isOpen(row) && looks.includes(count)) {
        const judgement = judge(row, all.length, thresholdPercent);
        if (isFinal(judgement, count, thresholdPercent)) row.settled = judgement;
      }
      onProgress?.(all.length - all.filter(isOpen).length, all.length, round + 1);
    }
  }

  for (let round = 0; all.some(isOpen) && (round === 0 || now() < deadline); round++) {
    for (const [pair, rows] of rowsOf) {
      const open = rows.filter(isOpen);
      for (let first = 0; first < open.length; first += rowsPerProcess) {
        try {
          await runProcesses(pair, open.slice(first, first + rowsPerProcess), round);
        } finally {
          await both(pair.workers, (worker) => worker.stop());
        }
      }
    }
  }

  const findings: Findings = { rows: [], skipped: [] };
  for (const row of all) {
    const { name, settled = judge(row, all.length, thresholdPercent) } = row;
    if ('skip' in settled) {
      findings.skipped.push({ ...name, reason: settled.skip });
      continue;
    }
    const timing = settled.ratio !== undefined && timesOf(row, settled.ratio);
    findings.rows.push({ ...name, ...settled, ...timing });
  }
  return findings;
}
