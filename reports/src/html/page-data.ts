import type { Answerable, Report, ReportRow, Speedup } from '../report.ts';
import type { DeviceRecord } from '../schema.ts';

export const pageDataId = 'report-data';

/** What the page's script is given. Rows keep only what it shows. */
export interface PageData extends Answerable {
  machines: { label: string; devices: DeviceRecord[] }[];
}

const rounded = (value: number) => Number(value.toPrecision(4));

function slimSpeedup({ ratio, low, high, ...other }: Speedup): Speedup {
  return { ...other, ratio: rounded(ratio), low: low && rounded(low), high: high && rounded(high) };
}

function slimRow(row: ReportRow): ReportRow {
  return Object.assign({}, row, {
    params: {},
    // The script pairs rows again for an answer's lead, which needs only the count of processes.
    samplesNs: row.turnsNs && row.samplesNs?.map(() => []),
    seed: undefined,
    input: undefined,
    baseline: undefined,
    baselineParams: undefined,
    error: row.error && { relativeL1: row.error.relativeL1 },
    realisticError: row.realisticError && { relativeL1: row.realisticError.relativeL1 },
    overF32: row.overF32 && slimSpeedup(row.overF32),
    overPeer: row.overPeer && slimSpeedup(row.overPeer),
    overPeers: row.overPeers?.map(slimSpeedup),
  });
}

/** JSON that can stand inside a script element. */
export function pageDataJson({ machines, rows, maxError }: Report): string {
  const data: PageData = {
    maxError,
    machines: machines.map(({ label, devices }) => ({ label, devices })),
    rows: rows.map(slimRow),
  };
  return JSON.stringify(data).replaceAll('<', '\\u003c');
}
