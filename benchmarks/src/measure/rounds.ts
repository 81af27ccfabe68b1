// Takes a plan through its rounds. Each round visits every step, so all rows come before any repeat,
// and a peer starts once for each round.
import type { BenchPlan } from '../bench-plan.ts';
import { type Case, findWorkload, isBaselineOf, shownParams } from '../plan.ts';
import { splitToFit } from '../sizing/memory.ts';
import type { Target } from '../target.ts';
import { familyOf } from '../workload.ts';
import { type Budget, withTimeLimit } from './budget.ts';
import { hasRow, type Measurement } from './measurement.ts';
import { measurePeaks } from './peaks.ts';
import type { Steps } from './priority.ts';
import { measureRound, type ScheduleOptions, wantsProcess } from './schedule.ts';

export interface RoundsOptions extends Omit<ScheduleOptions, 'onProgress'> {
  budget: Budget;
  peaks: boolean;
  save(): Promise<void>;
  /** `share` is the part of the whole run that is done. */
  onProgress(share: number, label: string): void;
}

function hasPeaks({ device, workloads }: Target): boolean {
  return device.kind === 'hardware' && device.backend !== 'reference' && workloads === undefined;
}

export class Rounds {
  /** Steps that ran out of their share of the budget. */
  readonly #timedOut = new Set<readonly Case[]>();

  constructor(
    private readonly plan: BenchPlan,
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

  /** The rows that lack this round, and with them their baselines, which are timed in the same turns. */
  #due(cases: readonly Case[], round: number): Measurement[] {
    const { workloads } = this.options;
    const open = cases
      .flatMap((item) => this.measurements.get(item) ?? [])
      .filter((measurement) => wantsProcess(measurement, this.options));
    const lacking = open.filter(({ samplesNs }) => samplesNs.length <= round);
    return open.filter((measurement) =>
      lacking.some(
        (other) => other === measurement || isBaselineOf(measurement.item, other.item, workloads),
      ),
    );
  }

  async #measure(
    step: readonly Case[],
    round: number,
    limitMs: number,
    shareAt: (part: number) => number,
  ): Promise<void> {
    const { workloads, save, onProgress } = this.options;
    const due = this.#due(step, round);
    if (due.length === 0 || limitMs === 0) return;
    const [{ workload, params }] = step;
    const label = `${familyOf(workload)} ${shownParams(findWorkload(workloads, workload), params).shape}`;
    const parts = splitToFit(
      [...new Set(due.map(({ item }) => item))],
      this.plan.needs,
      new Set(due.map(({ target }) => target)).size,
    );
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
