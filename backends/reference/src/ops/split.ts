import { fromBf16, type MergeSpec, type SplitSpec, toBf16 } from '@lowbit/core';
import { type Arrays, clamp, tabulate } from '../arrays.ts';

/** Half the distance between bf16 values at `high`. */
export function halfSpacing(high: number): number {
  const exponentField = (toBf16(high) >>> 7) & 0xff;
  return 2 ** (Math.max(exponentField, 1) - 135);
}

export function split({ length }: SplitSpec, { x }: Arrays): Arrays {
  const high = tabulate(length, (i) => fromBf16(toBf16(x[i])));
  const correction = tabulate(length, (i) => {
    if (!Number.isFinite(high[i])) return 0;
    const steps = 127 * clamp((x[i] - high[i]) / halfSpacing(high[i]), -1, 1);
    return Math.sign(steps) * Math.floor(Math.abs(steps) + 0.5);
  });
  return { high, correction };
}

export function merge({ length }: MergeSpec, { high, correction }: Arrays): Arrays {
  return { y: tabulate(length, (i) => high[i] + (correction[i] / 127) * halfSpacing(high[i])) };
}
