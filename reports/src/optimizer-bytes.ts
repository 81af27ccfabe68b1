// An optimizer's rows give its state alone, but several methods save their bytes in the weights.
import { baselineOf, familyOf, isPeer } from './identity.ts';
import type { ReportRow } from './report.ts';
import type { Row } from './schema.ts';

/** The keys of a method say how it stores a weight: split in two, in linear codes, ternary, or f32. */
function bytesPerWeight({ correction, microbatches, bits, ternarizer }: Row['params']): number {
  if (correction !== undefined)
    return 2 + (correction === 'none' ? 0 : correction === 'i8' ? 1 : 2);
  if (microbatches !== undefined && typeof bits === 'number') return bits / 8;
  return ternarizer === undefined ? 4 : 1 / 4;
}

/** What a method holds: its state and, for an optimizer, the weights too. */
function heldBytesOf(row: ReportRow): number | undefined {
  const { rows, cols, tensors = 1 } = row.params;
  const count = Number(rows) * Number(cols) * Number(tensors);
  const hasWeights = familyOf(row) === 'optimizer' && count > 0 && Number.isSafeInteger(count);
  if (row.stateBytes === undefined || !hasWeights) return row.stateBytes;
  return row.stateBytes + count * bytesPerWeight(row.params);
}

/** No rate changes an optimizer's bytes, so any f32 row of its size is its baseline for them. */
export function addHeldBytes(rows: ReportRow[]): void {
  for (const row of rows) row.heldBytes = heldBytesOf(row);
  const optimizers = rows.filter(
    (row) => familyOf(row) === 'optimizer' && !isPeer(row) && row.heldBytes,
  );
  const held = new Map(optimizers.map((row) => [`${row.workload} ${row.shape}`, row.heldBytes]));
  for (const row of optimizers) {
    if (baselineOf(row) !== row.workload)
      row.f32HeldBytes = held.get(`${baselineOf(row)} ${row.shape}`);
  }
}
