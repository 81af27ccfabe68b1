// Runs a plan group by group, saving as it goes.
import type { PlannedRow, Results, Row } from '@lowbit/reports';
import { openEnergyMeter } from '@lowbit/select/jetson';
import { availableParallelism } from 'node:os';
import { type BenchPlan, type BenchRequest, planBench } from './bench-plan.ts';
import type { Catalog } from './config.ts';
import { describeBuild, describeMachine } from './machine.ts';
import { measureRoofs } from './measure-roofs.ts';
import { splitToFit } from './memory.ts';
import { type Case, caseKey, findWorkload, shownParams } from './plan.ts';
import { buildDigest, digestOf, ResultsFolder } from './results-folder.ts';
import { type Entrant, enters, measureGroup } from './schedule.ts';
import { settings } from './settings.ts';
import { familyOf } from './workload.ts';

export interface BenchOptions extends BenchRequest {
  /** The folder for results.json and report.html. */
  out: string;
  /** The words of a command that repeats the run. */
  command?: string[];
  /** Whether to measure each device's roofs. Default true. */
  roofs?: boolean;
  /** Stops the run. The finished rows are kept, and the same options later go on from there. */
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

function plannedRows(cases: readonly Case[], entrants: readonly Entrant[]): PlannedRow[] {
  return cases.flatMap((item) =>
    entrants
      .filter((entrant) => enters(entrant, item))
      .map(({ device: { backend, threads } }) => ({
        workload: item.workload,
        params: item.params,
        backend,
        threads,
      })),
  );
}

function hasRoofs({ device, workloads }: Entrant): boolean {
  return device.kind === 'hardware' && device.backend !== 'reference' && workloads === undefined;
}

async function measureAll(
  { workloads }: Catalog,
  plan: BenchPlan,
  options: BenchOptions,
  results: Results,
  save: () => Promise<void>,
): Promise<void> {
  const { entrants, input } = plan;
  const { signal, onProgress, roofs = true } = options;
  const total = plannedRows(plan.groups.flat(), entrants).length;
  const finished = new Set(results.results.map(rowKey));
  const meter = openEnergyMeter();
  if (meter && results.run) results.run.idleWatts = await meter.idleWatts();
  const schedule = {
    workloads,
    meter,
    signal,
    processes: settings.processes(),
    turns: settings.turns(),
    parallel: availableParallelism(),
  };
  for (const group of plan.groups) {
    const { shape } = shownParams(findWorkload(workloads, group[0].workload), group[0].params);
    const label = `${familyOf(group[0].workload)} ${shape}`;
    const left = group.filter((item) =>
      plannedRows([item], entrants).some((row) => !finished.has(rowKey(row))),
    );
    const processes = entrants.filter(
      (entrant) => !entrant.failure && left.some((item) => enters(entrant, item)),
    );
    for (const cases of splitToFit(left, plan.needs, processes.length)) {
      const count = plannedRows(cases, entrants).length;
      const report = (share: number) =>
        onProgress?.({ done: results.results.length + share * count, total, label });
      report(0);
      const rows = await measureGroup(cases, entrants, { ...schedule, onProgress: report });
      results.results.push(...rows.map((row): Row => ({ ...row, input })));
      await save();
    }
  }
  for (const { contestant, device } of roofs && total > 0 ? entrants.filter(hasRoofs) : []) {
    onProgress?.({ done: total, total, label: `roofs of ${device.backend}` });
    Object.assign(device, await measureRoofs(contestant, settings.turns()));
    signal?.throwIfAborted();
  }
}

/** Throws before writing anything if the request is bad. A failing row is a result, not an error. */
export async function runBench(catalog: Catalog, options: BenchOptions): Promise<BenchOutcome> {
  const { signal, shard, command, onNote } = options;
  const effort = [settings.processes(), settings.turns()];
  const plan = await planBench(catalog, options);
  const { entrants } = plan;
  const devices = entrants.filter(({ failure }) => !failure).map(({ device }) => device);
  const machine = describeMachine(devices);
  const planned = plannedRows(plan.groups.flat(), entrants);
  const sides = devices.map(({ backend, variant, name, runtime }) => [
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
    sides,
    effort,
    await buildDigest(catalog.path),
  ]);

  const folder = new ResultsFolder(options.out);
  const earlier = await folder.begin(identity);
  if (earlier) onNote?.(`Resuming: ${earlier.results.length} of ${planned.length} rows are done.`);
  const date = earlier?.run?.date ?? new Date().toISOString();
  const run = {
    date,
    ...describeBuild(),
    command,
    plan: plan.digest,
    shard,
    planned,
    interrupted: true,
  };
  const results: Results = { schema: 1, machine, run, devices, results: earlier?.results ?? [] };

  const stopAll = () => Promise.all(entrants.map(({ contestant }) => contestant.stop()));
  const onAbort = () => void stopAll();
  signal?.addEventListener('abort', onAbort);
  try {
    await measureAll(catalog, plan, options, results, () => folder.save(results, identity));
    run.interrupted = false;
  } catch (error) {
    if (!signal?.aborted) throw error;
  } finally {
    signal?.removeEventListener('abort', onAbort);
    await stopAll();
  }
  if (run.interrupted && results.results.length === 0) return { results };
  await folder.save(results, identity);
  await folder.writeReport(results);
  return { results, paths: { results: folder.resultsPath, report: folder.reportPath } };
}
