// Sorts result files into machines, and gives each machine one list of rows.
import { median } from 'simple-statistics';
import { groupBy, leastBy, unique } from './collections.ts';
import { machineFacts, paramsKey, workKey } from './identity.ts';
import type { NotRunRow, Report, ReportMachine, ReportRow, Source } from './report.ts';
import type { Machine, PlannedRow, Results, Row } from './schema.ts';
import { shardNotices } from './shards.ts';
import { processMediansNs } from './statistics.ts';
import { oneLine, plural } from './wording.ts';

/** What sets machines apart, in the order in which it is tried to tell like-named ones apart. */
function traitsOf({ machine, run }: Results): unknown[] {
  const facts = machineFacts.map((fact) =>
    fact === 'cores' && machine.cores ? plural(machine.cores, 'core') : machine[fact],
  );
  return [machine.hostname, ...facts, run?.version, run?.commit?.slice(0, 10)];
}

function nameOf({ label, hostname, board, cpu }: Machine): string {
  const processor = cpu?.replace(/\((R|TM)\)| \d+-Core Processor| Processor| CPU| @.*/g, '');
  const names = [label, hostname, board?.model, processor].map((name) =>
    oneLine(String(name ?? '')),
  );
  return names.find((name) => name.trim() !== '')?.trim() ?? 'Unnamed machine';
}

function labelMachines(sources: readonly Source[]): Map<Source, string> {
  const labels = new Map<Source, string>();
  const taken = new Set<string>();
  for (const [name, namesakes] of groupBy(sources, ({ results }) => nameOf(results.machine))) {
    const machines = [...groupBy(namesakes, (s) => JSON.stringify(traitsOf(s.results))).values()];
    const traits = machines.map(([{ results }]) => traitsOf(results));
    const telling = traits[0].map((first, i) => traits.some((other) => other[i] !== first));
    machines.forEach((files, index) => {
      const suffix = traits[index].filter((trait, i) => telling[i] && trait).join(', ');
      const wanted = suffix ? `${name} (${oneLine(suffix)})` : name;
      let label = wanted;
      for (let copy = 2; taken.has(label); copy++) label = `${wanted} ${copy}`;
      taken.add(label);
      for (const file of files) labels.set(file, label);
    });
  }
  return labels;
}

/** Drops any timing that must not count, and derives the median where only samples are given. */
function withUsableTiming(row: Row): Row {
  if (row.status !== 'ok' || row.deviceKind === 'emulated') {
    return {
      ...row,
      medianNs: undefined,
      samplesNs: undefined,
      turnsNs: undefined,
      joules: undefined,
    };
  }
  if (row.medianNs) return row;
  const medians = processMediansNs(row);
  return { ...row, medianNs: medians.length > 0 ? median(medians) : undefined };
}

/** One wrong answer outweighs any number of right ones; a retry that worked outweighs a crash. */
const precedence = { wrong: 0, ok: 1, error: 2, unsupported: 3 };

/** Joins measurements of one row. A process that appears twice, as in a copied file, counts once. */
function pool(copies: Row[]): Row {
  const row = leastBy(copies, ({ status }) => precedence[status]) ?? copies[0];
  if (copies.length === 1 || row.status !== 'ok') return row;
  const processes = groupBy(
    copies.flatMap(({ samplesNs = [] }) => samplesNs),
    String,
  );
  const samplesNs = [...processes.values()].map(([samples]) => samples);
  if (samplesNs.length <= (row.samplesNs?.length ?? 0)) return row;
  // A round's ID is unique, so the turns of different runs stay apart.
  const rounds = copies.flatMap(({ turnsNs = {} }) => Object.entries(turnsNs));
  const turns = rounds.length > 0 && { turnsNs: Object.fromEntries(rounds) };
  return withUsableTiming({ ...row, samplesNs, ...turns, medianNs: undefined });
}

/** Rows are not counted as missing if a person stopped the run, or its budget alone ended it. */
const endedOnPurpose = ({ results: { run } }: Source) =>
  run?.stopped || (run?.budgetSeconds !== undefined && !run.interrupted);

/** These files' planned rows that are not among `rows`. A plan with no thread count is met by any. */
function absentRows(files: Source[], rows: PlannedRow[]) {
  const planned = files.flatMap(({ results }) => results.run?.planned ?? []);
  if (planned.length === 0) return [];
  const keyOf = (row: PlannedRow) => [row.workload, paramsKey(row.params), row.backend].join('\0');
  const seen = new Set(
    rows.flatMap((row) => [`${keyOf(row)} any`, `${keyOf(row)} ${row.threads}`]),
  );
  const absent = planned.filter((row) => {
    const key = `${keyOf(row)} ${row.threads ?? 'any'}`;
    return !seen.has(key) && seen.add(key);
  });
  return absent.map(({ threads = 1, ...task }) => ({
    ...task,
    threads,
    variant: '',
    deviceKind: 'hardware' as const,
  }));
}

function joinMachine(label: string, files: Source[]): Report {
  const measured = groupBy(
    files.flatMap(({ results }) => results.results).map(withUsableTiming),
    (row) =>
      [workKey(row), row.backend, row.variant, row.threads, row.runtime, row.deviceKind].join('\0'),
  );
  const copies = [...measured.values()];
  const pooled = copies.map(pool);
  const unexcused = files.filter((file) => !endedOnPurpose(file));
  const missing = absentRows(unexcused, pooled).map((row) => ({
    ...row,
    status: 'missing' as const,
    reason: 'planned, but not in the results',
  }));
  // Spreading and then adding keys gives each row its own hidden class in V8, which slows every reader.
  const rows = [...pooled, ...missing].map((row): ReportRow =>
    Object.assign({}, row, { machine: label, kind: '', shape: '', options: '' }),
  );

  const devices = groupBy(
    files.flatMap(({ results }) => results.devices ?? []),
    ({ backend, variant, threads, runtime }) => [backend, variant, threads, runtime].join('\0'),
  );
  const kinds = new Map([...devices.values()].map(([{ backend, kind }]) => [backend, kind]));
  const notRun = absentRows(files.filter(endedOnPurpose), rows).map((row): NotRunRow => ({
    ...row,
    deviceKind: kinds.get(row.backend) ?? row.deviceKind,
    status: 'not run',
    machine: label,
    kind: '',
    shape: '',
    options: '',
  }));
  const machine: ReportMachine = {
    label,
    facts: files[0].results.machine,
    devices: [...devices.values()].map((same) => same.find((d) => d.peakOpsPerSecond) ?? same[0]),
    runs: files.map(({ name, results }) => ({ ...results.run, planned: undefined, file: name })),
  };

  const notices = files
    .filter(({ results }) => results.run?.interrupted)
    .map(
      ({ name, results }) =>
        `${name}: the run was ${results.run?.stopped ? 'stopped' : 'interrupted'}`,
    );
  const repeated = copies.filter((same) => same.length > 1).length;
  if (repeated > 0) {
    notices.push(
      `${label}: ${plural(repeated, 'row')} given more than once and pooled; if the machines differ, set LOWBIT_LABEL on each`,
    );
  }
  return { machines: [machine], rows, notRun, notices };
}

export function join(sources: readonly Source[]): Report {
  const labels = labelMachines(sources);
  const labelOf = (source: Source) => labels.get(source) ?? '';
  const parts = [...groupBy(sources, labelOf)].map(([label, files]) => joinMachine(label, files));
  const notices = [...shardNotices(sources, labelOf), ...parts.flatMap((part) => part.notices)];
  const machines = parts.flatMap((part) => part.machines);
  const metered = machines.filter(({ facts }) => facts.board?.energyOf !== undefined);
  if (unique(metered.map(({ facts }) => facts.board?.energyOf)).length > 1) {
    const scopes = metered.map(({ label, facts }) => `${label} has the ${facts.board?.energyOf}`);
    notices.push(`these machines' joules do not compare: ${scopes.join('; ')}`);
  }
  return {
    machines,
    rows: parts.flatMap((part) => part.rows),
    notRun: parts.flatMap((part) => part.notRun),
    notices: unique(notices.map(oneLine)),
  };
}
