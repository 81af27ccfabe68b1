// Takes a plan through its rounds. Each round visits every step, so all rows come before any repeat,
// and a peer starts once for each round.
import type { BenchPlan } from './bench-plan.ts';
import { type Budget, withTimeLimit } from './budget.ts';
import { measureRoofs } from './measure-roofs.ts';
import { splitToFit } from './memory.ts';
import { type Case, findWorkload, isBaselineOf, shownParams } from './plan.ts';
import type { Steps } from './priority.ts';
import { measureRound, type ScheduleOptions, wantsProcess } from './schedule.ts';
import { type Entrant, hasRow, type Tally } from './tally.ts';
import { familyOf } from './workload.ts';

export interface RoundsOptions extends Omit<ScheduleOptions, 'onProgress'> {
  budget: Budget;
  roofs: boolean;
  save(): Promise<void>;
  /** `share` is the part of the whole run that is done. */
  onProgress(share: number, label: string): void;
}

function hasRoofs({ device, workloads }: Entrant): boolean {
  return device.kind === 'hardware' && device.backend !== 'reference' && workloads === undefined;
}

export class Rounds {
  /** Steps that ran out of their share of the budget. */
  readonly #cut = new Set<readonly Case[]>();

  constructor(
    private readonly plan: BenchPlan,
    private readonly tallies: ReadonlyMap<Case, readonly Tally[]>,
    private readonly options: RoundsOptions,
  ) {}

  /** Resolves at the end of the work or of the budget. Rejects when the signal aborts. */
  async run({ steps, leading }: Steps): Promise<void> {
    const { processes, budget, roofs } = this.options;
    for (let round = 0; round < processes; round++) {
      for (const [index, step] of steps.entries()) {
        const shareAt = (part: number) => (round + (index + part) / steps.length) / processes;
        if (!this.#cut.has(step)) await this.#measure(step, round, budget.shareMs, shareAt);
        if (roofs && round === 0 && index === leading - 1) await this.#measureRoofs(shareAt(1));
      }
      await this.#stopAll();
    }
    for (const step of [...this.#cut]) await this.#measure(step, 0, budget.leftMs, () => 1);
  }

  #stopAll() {
    return Promise.all(this.plan.entrants.map(({ contestant }) => contestant.stop()));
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
  #due(cases: readonly Case[], round: number): Tally[] {
    const { workloads } = this.options;
    const open = cases
      .flatMap((item) => this.tallies.get(item) ?? [])
      .filter((tally) => wantsProcess(tally, this.options));
    const lacking = open.filter(({ samplesNs }) => samplesNs.length <= round);
    return open.filter((tally) =>
      lacking.some((other) => other === tally || isBaselineOf(tally.item, other.item, workloads)),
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
      new Set(due.map(({ entrant }) => entrant)).size,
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
    if (!due.every(hasRow)) this.#cut.add(step);
    await save();
  }

  async #measureRoofs(share: number): Promise<void> {
    const { budget, turns, onProgress } = this.options;
    for (const { contestant, device } of this.plan.entrants.filter(hasRoofs)) {
      await this.#within(budget.shareMs, async (signal) => {
        onProgress(share, `roofs of ${device.backend}`);
        Object.assign(device, await measureRoofs(contestant, turns, signal));
      });
    }
  }
}
