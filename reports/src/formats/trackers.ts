// The JSON of tools that follow benchmarks over time. They match rows by name.
import { groupBy } from '../collections.ts';
import { inputKey } from '../identity.ts';
import { isTimed, type Report, type ReportRow, type TimedRow } from '../report.ts';
import { intervalAround, processMediansNs, spreadOf } from '../statistics.ts';
import { formatBackend, formatParams } from '../wording.ts';

/** Unique names. What varies between CI runners, such as the variant, appears only where it must. */
function named<T extends ReportRow>(rows: T[], { machines }: Report): [string, T][] {
  const nameOf = (row: ReportRow) =>
    [
      row.workload,
      formatParams(row.params, Object.keys(row.params).sort()),
      row.input?.name,
      formatBackend(row),
      row.deviceKind !== 'hardware' && row.deviceKind,
      `threads:${row.threads}`,
      machines.length > 1 && row.machine,
    ]
      .filter(Boolean)
      .join('/');
  return [...groupBy(rows, nameOf)].flatMap(([name, same]) =>
    same.map((row): [string, T] => [
      same.length > 1 ? `${name}/${row.variant}/${inputKey(row)}` : name,
      row,
    ]),
  );
}

function intervalOf(row: TimedRow) {
  const spread = spreadOf(row);
  return spread && intervalAround(row.medianNs, spread);
}

const json = (value: unknown) => `${JSON.stringify(value, null, 2)}\n`;

/** Each process is one repetition. No CPU time is measured, so `cpu_time` repeats `real_time`. */
export function renderGoogleBenchmark(report: Report): string {
  const rows = report.rows.filter((row) => row.status !== 'unsupported');
  const benchmarks = named(rows, report).flatMap(([name, row], index) => {
    if (row.status === 'ok' && !isTimed(row)) return [];
    const processes = (row.samplesNs ?? []).filter((samples) => samples.some((time) => time > 0));
    const repetitions = processes.length > 0 ? processes : [[row.medianNs ?? 0]];
    return repetitions.map((samples, repetition) => {
      const [time = 0] = processMediansNs({ samplesNs: [samples] });
      return {
        name,
        family_index: index,
        per_family_instance_index: 0,
        run_name: name,
        run_type: 'iteration',
        repetitions: repetitions.length,
        repetition_index: repetition,
        threads: row.threads,
        ...(!isTimed(row) && { error_occurred: true, error_message: row.reason ?? row.status }),
        iterations: samples.length,
        real_time: time,
        cpu_time: time,
        time_unit: 'ns',
      };
    });
  });
  const machine = report.machines.at(0);
  const context = {
    date: machine?.runs[0].date,
    host_name: report.machines.map(({ label }) => label).join(', '),
    executable: 'lowbit',
    num_cpus: machine?.facts.cores,
    json_schema_version: 1,
  };
  return json({ context, benchmarks });
}

/** For github-action-benchmark's `customSmallerIsBetter`. */
export function renderGithubActionBenchmark(report: Report): string {
  return json(
    named(report.rows.filter(isTimed), report).map(([name, row]) => {
      const interval = intervalOf(row);
      return {
        name,
        unit: 'ns',
        value: row.medianNs,
        range: interval && `± ${Math.round((interval.high - interval.low) / 2)}`,
        extra: [row.machine, row.variant].filter(Boolean).join(', '),
      };
    }),
  );
}

/** Bencher Metric Format. */
export function renderBencher(report: Report): string {
  const measure = (value: number | null | undefined) => (value == null ? undefined : { value });
  const entries = named(report.rows.filter(isTimed), report).map(([name, row]) => {
    const interval = intervalOf(row);
    const measures = {
      latency: { value: row.medianNs, lower_value: interval?.low, upper_value: interval?.high },
      'state-bytes': measure(row.stateBytes),
      'relative-l1-error': measure(row.error?.relativeL1),
      'realistic-l1-error': measure(row.realisticError?.relativeL1),
    };
    return [name, measures];
  });
  return json(Object.fromEntries(entries));
}
