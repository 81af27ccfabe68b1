// Runs a plan, saving as it goes.
import type { PlannedRow, Results, Run } from '@lowbit/reports';
import { openEnergyMeter } from '@lowbit/select/jetson';
import { availableParallelism } from 'node:os';
import { type BenchPlan, type BenchRequest, planBench } from './bench-plan.ts';
import type { Catalog } from './config.ts';
import { describeBuild, describeMachine } from './machine.ts';
import { Budget } from './measure/budget.ts';
import { hasRow, resume, rowOf, measurementsOf, type Measurement } from './measure/measurement.ts';
import { byImportance } from './measure/priority.ts';
import { digestOf } from './digest.ts';
import { buildDigest, ResultsFolder } from './measure/results-folder.ts';
import { leastProcesses, Rounds } from './measure/rounds.ts';
import { caseKey } from './plan.ts';
import { settings } from './settings.ts';
import { shareCore } from './workers/same-core.ts';

export interface BenchOptions extends BenchRequest {
  /** The folder for results.json and report.html. */
  out: string;
  /** The words of a command that repeats the run. */
  command?: string[];
  /** Whether to measure each device's roofline peaks. Default true. */
  peaks?: boolean;
  /**
   * Ends the run by then, with the most important rows done. The others are listed as not run.
   * Time that is left goes to narrowing the intervals.
   */
  budgetSeconds?: number;
  /** The report's error budget, as a fraction. By default each family has its own. */
  maxError?: number;
  /**
   * Stops the run. The finished rows are kept, and the same options later go on from there. The
   * others count as stopped on purpose, or as missing if the abort gives a reason of its own.
   */
  signal?: AbortSignal;
  /** `done` counts rows, and takes fractions on the way. */
  onProgress?: (progress: { done: number; total: number; label: string }) => void;
}

export interface BenchOutcome {
  results: Results;
  /** Absent if the run was stopped before it had a row. */
  paths?: { results: string; report: string };
}

const rowKey = (row: PlannedRow) => JSON.stringify([caseKey(row), row.backend, row.threads]);

function plannedRow({ item: { workload, params }, target: { device } }: Measurement): PlannedRow {
  return { workload, params, backend: device.backend, threads: device.threads };
}

async function runPlan(
  { workloads, path }: Catalog,
  plan: BenchPlan,
  budget: Budget,
  options: BenchOptions,
): Promise<BenchOutcome> {
  const { signal, shard, command, budgetSeconds, peaks = true, onNote, onProgress } = options;
  const { targets, groups, inputs } = plan;
  const fixed = settings.processes();
  const effort = { processes: fixed ?? leastProcesses, narrows: !fixed, turns: settings.turns() };
  const devices = targets.filter(({ failure }) => !failure).map(({ device }) => device);
  const meter = openEnergyMeter(undefined, onNote);
  const machine = describeMachine(devices);
  if (meter) machine.board = { ...machine.board, energyOf: meter.scope };
  const byCase = new Map(groups.flat().map((item) => [item, measurementsOf(item, targets)]));
  const measurements = [...byCase.values()].flat();
  const planned = measurements.map(plannedRow);
  const deviceKeys = devices.map(({ backend, variant, name, runtime }) => [
    backend,
    variant,
    name,
    runtime,
  ]);
  const identity = digestOf([
    plan.digest,
    shard,
    planned,
    machine,
    deviceKeys,
    effort,
    await buildDigest(path),
  ]);

  const folder = await ResultsFolder.open(options.out, { identity, command, onNote });
  try {
    const { earlier } = folder;
    if (earlier)
      onNote?.(`Resuming: ${earlier.results.length} of ${planned.length} rows have results.`);
    const saved = new Map(earlier?.results.map((row) => [rowKey(row), row]));
    for (const [index, measurement] of measurements.entries()) {
      const row = saved.get(rowKey(planned[index]));
      if (row) resume(measurement, row);
    }
    const date = earlier?.run?.date ?? new Date().toISOString();
    const build = describeBuild();
    const run: Run = {
      date,
      ...build,
      command,
      plan: plan.digest,
      shard,
      planned,
      budgetSeconds,
      interrupted: true,
    };
    const resultsNow = (): Results => ({
      schema: 1,
      machine,
      run,
      devices,
      results: measurements.filter(hasRow).map((measurement) => ({
        ...rowOf(measurement, workloads),
        input: inputs.get(measurement.item.input),
      })),
    });

    if (meter) run.idleWatts = await meter.idleWatts();
    const total = planned.length;
    const rounds = new Rounds(plan, byCase, {
      ...effort,
      workloads,
      meter,
      signal,
      budget,
      peaks,
      parallel: availableParallelism(),
      beforeTiming: shareCore,
      save: () => folder.save(resultsNow()),
      onProgress: (share, label) =>
        onProgress?.({ done: total * Math.max(share, budget.spent), total, label }),
    });
    try {
      await rounds.run(
        budgetSeconds === undefined
          ? { steps: groups, leading: groups.length }
          : byImportance(groups, workloads),
      );
      run.interrupted = false;
    } catch (error) {
      if (!signal?.aborted) throw error;
      if ((signal.reason as Error | undefined)?.name === 'AbortError') run.stopped = true;
    }
    const results = resultsNow();
    if (run.interrupted && results.results.length === 0) return { results };
    await folder.save(results);
    await folder.writeReport(results, options.maxError);
    return { results, paths: { results: folder.resultsPath, report: folder.reportPath } };
  } finally {
    await folder.close();
  }
}

/** Throws before writing anything if the request is bad. A failing row is a result, not an error. */
export async function runBench(catalog: Catalog, options: BenchOptions): Promise<BenchOutcome> {
  const budget = new Budget(options.budgetSeconds);
  const plan = await planBench(catalog, options, budget);
  try {
    return await runPlan(catalog, plan, budget, options);
  } finally {
    await Promise.all(plan.targets.map(({ worker }) => worker.stop()));
  }
}
