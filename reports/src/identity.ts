// What makes two rows the same work, and two files the same machine.
import type { DeviceRecord, Machine, Row } from './schema.ts';

type Params = Row['params'];
type Work = Pick<Row, 'workload' | 'params' | 'seed' | 'input'>;

export function paramsKey(params: Params, keys = Object.keys(params).sort()): string {
  return JSON.stringify(keys.map((key) => [key, params[key]]));
}

export function inputKey({ input, seed }: Pick<Row, 'seed' | 'input'>): string {
  return input ? `file ${input.sha256}` : `seed ${seed}`;
}

/**
 * Equal for rows that do identical work on identical inputs. A flag that is off counts as absent, so
 * rows from before a workload gained it still match.
 */
export function workKey(work: Work): string {
  const keys = Object.keys(work.params).filter((key) => work.params[key] !== false);
  return [work.workload, paramsKey(work.params, keys.sort()), inputKey(work)].join('\0');
}

/** The facts that move timings. Memory and the kernel's version vary between like nodes. */
export const machineFacts = [
  'cpu',
  'cores',
  'arch',
  'runtime',
  'gpu',
  'driver',
  'powerMode',
] as const satisfies (keyof Machine)[];

export const familyOf = ({ workload }: Pick<Row, 'workload'>) => workload.split('/')[0];
export const methodOf = ({ workload }: Pick<Row, 'workload'>) =>
  workload.slice(workload.indexOf('/') + 1);
export const isPeer = ({ backend }: Pick<Row, 'backend'>) => backend.startsWith('peer:');

/**
 * What a backend or peer runs on: `cpu`, or the GPU as `cuda` or `webgpu` finds it. Those two count
 * apart, as they may find different GPUs. Another backend names its own in `details.processor`.
 */
export function processorOf({
  backend,
  details,
}: Pick<DeviceRecord, 'backend' | 'details'>): string {
  return String(details?.processor ?? /(?:^|-)(cuda|webgpu)(?:-|$)/.exec(backend)?.[1] ?? 'cpu');
}

/** Ends the variant of a peer that has no fused kernel for the work, and so is easy to beat. */
export const unfusedMark = ', unfused';

/** The f32 workload that a row is measured against. Rows that do not say follow the usual names. */
export function baselineOf(row: Pick<Row, 'workload' | 'baseline'>): string {
  if (row.baseline !== undefined) return row.baseline;
  if (row.workload.endsWith('-f32')) return row.workload;
  const family = familyOf(row);
  return family === 'optimizer' ? 'optimizer/adamw-f32' : `${family}/f32`;
}
