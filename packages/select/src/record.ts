import type { DeviceInfo } from '@lowbit/core';

export const families = ['gemm', 'fqt', 'optimizer', 'attention'] as const;
export type Family = (typeof families)[number];

const failures = ['unavailable', 'software', 'wrong', 'crashed', 'timed-out'] as const;

/** What probing one backend found. Only an `ok` backend can be chosen. */
export type Verdict = { backend: string } & (
  | {
      status: 'ok';
      device: Pick<DeviceInfo, 'name' | 'variant' | 'threads'>;
      /** Large work: the time of one run among many that are queued together. */
      timesNs: Record<Family, number>;
      /** Small work: one run that is awaited at once. Early records lack it. */
      singleTimesNs?: Record<Family, number>;
    }
  | { status: (typeof failures)[number]; reason: string }
);

export type Timed = Extract<Verdict, { status: 'ok' }>;

export const recordSchema = 1;

/** Stored for users: a later release must still read this. */
export interface SelectionRecord {
  schema: typeof recordSchema;
  /** The hardware, drivers, runtime and package that the verdicts hold for. */
  key: Record<string, string>;
  /** ISO 8601. */
  probedAt: string;
  verdicts: Verdict[];
}

const retryFailuresAfterMs = 24 * 3600 * 1000;

// Checked by hand: loading a schema library would take most of a warm selection's time.
function isVerdict(value: unknown): value is Verdict {
  const verdict = value as Verdict | null;
  if (typeof verdict?.backend !== 'string') return false;
  if (verdict.status !== 'ok')
    return failures.includes(verdict.status) && typeof verdict.reason === 'string';
  const { device, timesNs, singleTimesNs = timesNs } = verdict;
  return (
    typeof device?.name === 'string' &&
    typeof device.variant === 'string' &&
    Number.isInteger(device.threads) &&
    [timesNs, singleTimesNs].every((times) =>
      families.every((family) => Number.isFinite(times?.[family]) && times[family] >= 1),
    )
  );
}

/**
 * The record in `text`, if it is whole and still holds for `key` and `backends`. A crash or a
 * time-out may have been bad luck, so a record with one lasts only a day.
 */
export function currentRecord(
  text: string,
  key: SelectionRecord['key'],
  backends: readonly string[],
): SelectionRecord | undefined {
  let record: Partial<SelectionRecord> | null;
  try {
    record = JSON.parse(text) as typeof record;
  } catch {
    return undefined;
  }
  if (record?.schema !== recordSchema || JSON.stringify(record.key) !== JSON.stringify(key))
    return undefined;
  const { verdicts, probedAt } = record;
  if (!Array.isArray(verdicts) || !verdicts.every(isVerdict) || typeof probedAt !== 'string')
    return undefined;
  if (verdicts.map(({ backend }) => backend).join() !== backends.join()) return undefined;
  if (!verdicts.some(({ status }) => status === 'ok')) return undefined;
  const unlucky = verdicts.some(({ status }) => status === 'crashed' || status === 'timed-out');
  const fresh = Date.now() - Date.parse(probedAt) < retryFailuresAfterMs;
  return unlucky && !fresh ? undefined : { schema: recordSchema, key, probedAt, verdicts };
}
