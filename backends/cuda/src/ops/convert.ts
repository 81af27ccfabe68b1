import {
  bitsOf,
  type ConvertSpec,
  type MergeSpec,
  scaledExponents,
  type SplitFormat,
  splitFormatOf,
  type SplitSpec,
} from '@lowbit/core';
import { octets, type Plan, teamOf } from '../plan.ts';

/** The exponent fields of f32 that `halfScaleOf` takes. */
export const halfFields = {
  leastField: 127 + scaledExponents.least,
  mostField: 127 + scaledExponents.most,
};

export function convert(plan: Plan, { length, from, to, scaledRow }: ConvertSpec): void {
  if (scaledRow !== undefined) {
    const [rows, team] = [length / scaledRow, teamOf(scaledRow / 8)];
    const args = { rows, rowLength: scaledRow, team, ...halfFields };
    return plan.launch('narrowRows', { threads: rows * team }, args);
  }
  const isBf16 = from === 'bf16' || to === 'bf16';
  plan.launch(from === 'f32' ? 'narrow' : 'widen', octets(length), { length, isBf16 });
}

/** The fields of the kernels' `SplitFormat`. */
export function splitArguments(spec: { split?: SplitFormat }) {
  const { high, correction } = splitFormatOf(spec);
  return { isBf16: high === 'bf16', correctionBits: bitsOf(correction) };
}

export function splitOrMerge(plan: Plan, spec: SplitSpec | MergeSpec): void {
  plan.launch(spec.op, octets(spec.length), { ...spec, ...splitArguments(spec) });
}
