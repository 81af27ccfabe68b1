// The gate on two result files. They were measured at different times, so nothing is paired.
import { badInput } from '@lowbit/core';
import { compare, formatBackend, plural, type ReportRow, type Source } from '@lowbit/reports';
import { groupBy } from '@lowbit/reports/collections';
import { machineFacts, paramsKey, workKey } from '@lowbit/reports/identity';
import { isTimed, type TimedRow } from '@lowbit/reports/report';
import { combine, margin, processMediansNs, type Spread } from '@lowbit/reports/statistics';
import { median, sampleVariance } from 'simple-statistics';
import { absent, screen } from './screening.ts';
import { addScreened, type Findings, type Judgement, judgeTime, type RowName } from './verdicts.ts';

/** How far a machine's speed drifts between two runs. No run can see that from within, so an alarm must clear it. */
const drift: Spread = { variance: 0.07 ** 2, degreesOfFreedom: Infinity };

/** Bounds both the false alarm rate over all rows, and the chance that a slow row passes. */
const errorRate = 0.05;

/** A row's variance is shrunk towards the file's median variance, which counts as this many processes. */
const typicalWeight = 4;
const assumedVariance = 0.05 ** 2;

const logTimes = (row: ReportRow) => processMediansNs(row).map(Math.log);

function typicalVariance(rows: ReportRow[]): number {
  const variances = rows
    .map(logTimes)
    .filter((logs) => logs.length > 1)
    .map((logs) => sampleVariance(logs));
  return variances.length > 0 ? median(variances) : assumedVariance;
}

/** Other tenants only ever add time, so a row is judged by the lower quartile of its processes. */
function lowerQuartileNs(row: TimedRow): number {
  const times = processMediansNs(row).sort((a, b) => a - b);
  if (times.length === 0) return row.medianNs;
  return (row.medianNs * times[Math.floor((times.length - 1) / 4)]) / median(times);
}

/** Residuals are clipped, so that one outlier process does not hide a large change. */
function spreadOf(row: TimedRow, typical: number): Spread {
  const logs = logTimes(row);
  const count = Math.max(1, logs.length);
  const center = logs.length > 0 ? median(logs) : 0;
  const residuals = logs.map((log) => Math.abs(log - center));
  const cap = logs.length > 2 ? 3 * Math.max(median(residuals), Math.sqrt(typical)) : Infinity;
  const squares = residuals.reduce((sum, residual) => sum + Math.min(residual, cap) ** 2, 0);
  const degreesOfFreedom = count - 1 + typicalWeight;
  const variance = (squares + typicalWeight * typical) / degreesOfFreedom;
  return { variance: variance / count, degreesOfFreedom };
}

export function checkSameMachine(base: Source, head: Source): void {
  const [before, after] = [base.results.machine, head.results.machine];
  const fact = machineFacts.find((name) => before[name] !== after[name]);
  if (!fact) return;
  const [one, other] = [before[fact], after[fact]].map((value) =>
    JSON.stringify(value ?? 'unknown'),
  );
  throw badInput(
    `${base.name} and ${head.name} come from different machines (${fact} is ${one} and ${other}); pass --any-machine to compare them anyway`,
  );
}

/** Matches rows by work and backend. A change of variant is a change of code, unless a file has several. */
function pairRows(
  base: ReportRow[],
  head: ReportRow[],
): [ReportRow | undefined, ReportRow | undefined][] {
  const keyOf = (row: ReportRow) =>
    [workKey(row), row.backend, row.threads, row.runtime].join('\0');
  const [before, after] = [groupBy(base, keyOf), groupBy(head, keyOf)];
  return [...new Set([...before.keys(), ...after.keys()])].flatMap((key) => {
    const [olds = [], news = []] = [before.get(key), after.get(key)];
    if (olds.length <= 1 && news.length <= 1) return [[olds.at(0), news.at(0)]];
    const variants = groupBy([...olds, ...news], (row) => `${row.variant} ${row.deviceKind}`);
    return [...variants.values()].map((rows): [ReportRow | undefined, ReportRow | undefined] => [
      rows.find((row) => olds.includes(row)),
      rows.find((row) => news.includes(row)),
    ]);
  });
}

function nameOf(row: ReportRow): RowName {
  const { workload, params, backend, threads, options, shape } = row;
  const work = [workload, options, shape].filter(Boolean).join(' ');
  return {
    name: `${work} on ${formatBackend(row)}, ${plural(threads, 'thread')}`,
    workload,
    params,
    backend,
    threads,
  };
}

export interface FileOptions {
  thresholdPercent: number;
  keep(row: ReportRow): boolean;
}

export function gateFiles(
  baseFile: Source,
  headFile: Source,
  { thresholdPercent, keep }: FileOptions,
): Findings {
  const reports = [baseFile, headFile].map((file) => compare([file]));
  const [baseRows, headRows] = reports.map(({ rows }) =>
    rows.filter((row) => row.status !== 'missing' && keep(row)),
  );
  const taskOf = ({ workload, params, backend, threads }: Omit<ReportRow, 'status'>) =>
    [workload, paramsKey(params), backend, threads].join('\0');
  // A budget excuses a row. A stop does not, or half a run would pass.
  const notRun = new Set(headFile.results.run?.stopped ? [] : reports[1].notRun.map(taskOf));
  const [baseVariance, headVariance] = [baseRows, headRows].map(typicalVariance);
  const pairs = pairRows(baseRows, headRows);
  const timedCount = pairs.filter((pair) => pair.every((row) => row && isTimed(row))).length;

  function judge(base: TimedRow, head: TimedRow): Judgement {
    if (base.clock !== head.clock && base.clock && head.clock) {
      return {
        verdict: 'missing',
        reason: `base used the ${base.clock} clock, head the ${head.clock} clock`,
      };
    }
    const isCopy =
      base.medianNs === head.medianNs && String(base.samplesNs) === String(head.samplesNs);
    if (isCopy) return { verdict: 'same', ratio: 1 };
    const spreads = [spreadOf(base, baseVariance), spreadOf(head, headVariance)];
    const estimate = {
      center: Math.log(lowerQuartileNs(head) / lowerQuartileNs(base)),
      alarmMargin: margin(combine(...spreads, drift), errorRate / timedCount),
      passMargin: margin(combine(...spreads), errorRate),
    };
    return judgeTime(estimate, thresholdPercent);
  }

  const findings: Findings = { rows: [], skipped: [] };
  for (const [base, head] of pairs) {
    const known = base ?? head;
    if (!known) continue;
    const name = nameOf(known);
    const screened =
      !head && notRun.has(taskOf(known))
        ? { skip: 'head: not run within its budget' }
        : screen(base ?? absent, head ?? absent);
    if (screened) addScreened(findings, name, screened);
    else if (!base || !isTimed(base)) findings.skipped.push({ ...name, reason: 'base: not timed' });
    else if (!head || !isTimed(head))
      findings.rows.push({ ...name, verdict: 'missing', reason: 'head: not timed' });
    else {
      const processes = Math.min(logTimes(base).length, logTimes(head).length);
      findings.rows.push({
        ...name,
        ...judge(base, head),
        baseNs: lowerQuartileNs(base),
        headNs: lowerQuartileNs(head),
        processes,
      });
    }
  }
  return findings;
}
