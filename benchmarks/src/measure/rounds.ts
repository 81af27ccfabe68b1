// Takes a plan through its rounds. Each round visits every step, so all rows come before any repeat,
// and a peer starts once for each round. Groups whose intervals are still wide then get more rounds.
import type { BenchPlan } from '../bench-plan.ts';
import { type Case, findWorkload, isBaselineOf, shownParams } from '../plan.ts';
import { splitToFit } from '../sizing/memory.ts';
import type { Target } from '../target.ts';
import { sum } from '../tensors.ts';
import { familyOf } from '../workload.ts';
import { type Budget, withTimeLimit } from './budget.ts';
import { hasRow, type Measurement } from './measurement.ts';
import { measurePeaks } from './peaks.ts';
import { narrowEnough, widestHalfWidth } from './precision.ts';
import type { Steps } from './priority.ts';
import { canBeTimed, measureRound, type ScheduleOptions, wantsProcess } from './schedule.ts';

export interface RoundsOptions extends Omit<ScheduleOptions, 'onProgress'> {
  budget: Budget;
  /** Whether wide intervals get more rounds than `processes`. */
  narrows?: boolean;
  peaks: boolean;
  save(): Promise<void>;
  /** `share` is the part of the whole run that is done. */
  onProgress(share: number, label: string): void;
}

/** The rounds that every row gets by default, and the most that a wide interval leads to. */
export const leastProcesses = 5;
const maxRounds = 60;

/** An extra round runs a slow row about this often: to check it, warm it up, and in three turns. */
const runsInExtraRound = 6;

function hasPeaks({ device, workloads }: Target): boolean {
  return device.kind === 'hardware' && device.backend !== 'reference' && workloads === undefined;
}

export class Rounds {
  /** Steps that ran out of their share of the budget. */
  readonly #timedOut = new Set<readonly Case[]>();

  constructor(
    private readonly plan: Pick<BenchPlan, 'groups' | 'needs' | 'targets'>,
    private readonly measurements: ReadonlyMap<Case, readonly Measurement[]>,
    private readonly options: RoundsOptions,
  ) {}

  /** Resolves at the end of the work or of the budget. Rejects when the signal aborts. */
  async run({ steps, leading }: Steps): Promise<void> {
    const { processes, budget, peaks } = this.options;
    for (let round = 0; round < processes; round++) {
      for (const [index, step] of steps.entries()) {
        const shareAt = (part: number) => (round + (index + part) / steps.length) / processes;
        if (!this.#timedOut.has(step)) await this.#measure(step, round, budget.shareMs, shareAt);
        if (peaks && round === 0 && index === leading - 1) await this.#measurePeaks(shareAt(1));
      }
      await this.#stopAll();
    }
    for (const step of [...this.#timedOut]) await this.#measure(step, 0, budget.leftMs, () => 1);
    if (this.options.narrows) await this.#narrow();
  }

  #stopAll() {
    return Promise.all(this.plan.targets.map(({ worker }) => worker.stop()));
  }

  /** Gives whether `work` ended in time. If not, every process has been stopped. */
  async #within(ms: number, work: (signal: AbortSignal) => Promise<void>): Promise<boolean> {
    if (ms === 0) return false;
    return withTimeLimit(ms, this.options.signal, async (signal) => {
      let stopping: Promise<unknown> | undefined;
      signal.addEventListener('abort', () => (stopping = this.#stopAll()));
      try {
        await work(signal);
      } catch (error) {
        if (!signal.aborted || this.options.signal?.aborted) throw error;
      } finally {
        await stopping;
      }
      return !signal.aborted;
    });
  }

  #of(cases: readonly Case[]): Measurement[] {
    return cases.flatMap((item) => this.measurements.get(item) ?? []);
  }

  /** The rows that lack this round, and with them their baselines, which are timed in the same turns. */
  #due(cases: readonly Case[], round: number): Measurement[] {
    const { workloads } = this.options;
    const open = this.#of(cases).filter((measurement) => wantsProcess(measurement, this.options));
    const lacking = open.filter(({ samplesNs }) => samplesNs.length <= round);
    return open.filter((measurement) =>
      lacking.some(
        (other) => other === measurement || isBaselineOf(measurement.item, other.item, workloads),
      ),
    );
  }

  #labelOf({ workload, params }: Case): string {
    const { shape } = shownParams(findWorkload(this.options.workloads, workload), params);
    return `${familyOf(workload)} ${shape}`;
  }

  /** Cuts rows into parts that fit in memory together. */
  #partsOf(measurements: readonly Measurement[]): Case[][] {
    return splitToFit(
      [...new Set(measurements.map(({ item }) => item))],
      this.plan.needs,
      new Set(measurements.map(({ target }) => target)).size,
    );
  }

  async #measure(
    step: readonly Case[],
    round: number,
    limitMs: number,
    shareAt: (part: number) => number,
  ): Promise<void> {
    const { save, onProgress } = this.options;
    const due = this.#due(step, round);
    if (due.length === 0 || limitMs === 0) return;
    const label = this.#labelOf(step[0]);
    const parts = this.#partsOf(due);
    const inTime = await this.#within(limitMs, async (signal) => {
      for (const [index, cases] of parts.entries()) {
        const report = (part: number) => onProgress(shareAt((index + part) / parts.length), label);
        report(0);
        await measureRound(this.#due(cases, round), round, {
          ...this.options,
          signal,
          onProgress: report,
        });
        await save();
      }
    });
    if (inTime) return;
    if (!due.every(hasRow)) this.#timedOut.add(step);
    await save();
  }

  /** Gives each group with a wide interval another round, the widest first, while there is time. */
  async #narrow(): Promise<void> {
    const { budget, workloads } = this.options;
    const end = performance.now() + budget.spareMs;
    const timed = (cases: readonly Case[]) =>
      this.#of(cases).filter((row) => canBeTimed(row) && row.samplesNs.length > 0);
    for (let open = this.plan.groups.map(timed); open.length > 0; await this.#stopAll()) {
      const wide = open
        .map((rows) => ({ rows, width: widestHalfWidth(rows, workloads) }))
        .filter(({ width }) => width > narrowEnough)
        .sort((a, b) => b.width - a.width || 0);
      open = [];
      for (const { rows } of wide)
        if (await this.#addRound(rows.filter(canBeTimed), end - performance.now())) open.push(rows);
    }
  }

  /** The whole group takes part, so that all its rows stay paired. Gives whether it may have another. */
  async #addRound(rows: readonly Measurement[], limitMs: number): Promise<boolean> {
    const { save, onProgress } = this.options;
    const round = Math.max(0, ...rows.map(({ samplesNs }) => samplesNs.length));
    const runMs = sum(rows.map(({ samplesNs }) => Math.min(...samplesNs[0]))) / 1e6;
    if (rows.length === 0 || round >= maxRounds || runsInExtraRound * runMs >= limitMs)
      return false;
    onProgress(1, `narrowing the intervals of ${this.#labelOf(rows[0].item)}`);
    const inTime = await this.#within(limitMs, async (signal) => {
      const options = { ...this.options, signal, isExtra: true, onProgress: undefined };
      for (const cases of this.#partsOf(rows)) {
        const part = rows.filter(({ item }) => cases.includes(item));
        await measureRound(part, round, options);
      }
    });
    await save();
    return inTime;
  }

  async #measurePeaks(share: number): Promise<void> {
    const { budget, turns, onProgress } = this.options;
    for (const { worker, device } of this.plan.targets.filter(hasPeaks)) {
      await this.#within(budget.shareMs, async (signal) => {
        onProgress(share, `peak rates of ${device.backend}`);
        Object.assign(device, await measurePeaks(worker, turns, signal));
      });
    }
  }
}
