// Result files, joined and compared: what every format renders.
import type { DeviceRecord, Machine, Results, Row, Run } from './schema.ts';

/** A results file, and the name that messages call it by. */
export interface Source {
  readonly name: string;
  readonly results: Results;
}

/** How many times faster a row is than another, with a 95% interval if both ran in several processes. */
export interface Speedup {
  ratio: number;
  low?: number;
  high?: number;
  /** The other row's backend and workload. */
  backend: string;
  workload: string;
  /** The other row is a peer's that has no fused kernel for the work. */
  unfused?: true;
}

/** `medianNs` is present exactly when the row was right and was timed on something that is not emulated. */
export interface ReportRow extends Omit<Row, 'status'> {
  /** The label of a {@link ReportMachine}. */
  machine: string;
  status: Row['status'] | 'missing';
  /** The work for which methods are alternatives, such as `gemm` or `graph train`. */
  kind: string;
  /** The parameters that the row's whole kind shares, and its input file, as text. */
  shape: string;
  /** The method's own parameters, where they vary, as text. */
  options: string;
  overF32?: Speedup;
  /** `stateBytes`, and an optimizer's weights. */
  heldBytes?: number;
  f32HeldBytes?: number;
  /** Its error is more than the report's budget allows. */
  pastBudget?: true;
  /** One for each peer on its device that did this work, or else its f32 baseline; the fastest peer is first. */
  overPeers?: Speedup[];
  overPeer?: Speedup;
}

export type TimedRow = ReportRow & { medianNs: number };

/** A planned row that its run's budget left out. It is no failure. */
export type NotRunRow = Omit<ReportRow, 'status'> & { status: 'not run' };

export type ListedRow = ReportRow | NotRunRow;

export interface ReportMachine {
  /** Unique within the report. */
  label: string;
  facts: Machine;
  devices: DeviceRecord[];
  runs: (Omit<Run, 'planned'> & { file: string })[];
}

/** As much of a report as its answers need. The page's script has no more. */
export interface Answerable {
  machines: { label: string }[];
  rows: ReportRow[];
  /** The error budget of every family, as a fraction, in place of their defaults. */
  maxError?: number;
}

export interface Report extends Answerable {
  machines: ReportMachine[];
  notRun: NotRunRow[];
  /** Missing and duplicate shards, interrupted runs and pooled rows, as sentences. */
  notices: string[];
}

export const isTimed = (row: ReportRow): row is TimedRow => row.medianNs !== undefined;

/** Only these rows enter the answer and the charts. */
export const isHardwareTiming = (row: ReportRow): row is TimedRow =>
  isTimed(row) && row.deviceKind === 'hardware';

export const isProblem = ({ status }: ReportRow) => status !== 'ok' && status !== 'unsupported';
