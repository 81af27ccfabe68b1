import {
  fromBf16,
  fromF16,
  integerRange,
  type MergeSpec,
  type SplitFormat,
  splitFormatOf,
  type SplitSpec,
  toBf16,
  toF16,
} from '@lowbit/core';
import { type Arrays, clamp, tabulate } from '../arrays.ts';

/** Half the distance between values of the 16-bit type at `value`. */
export function halfSpacing(value: number, { high }: SplitFormat): number {
  const [field, bias] =
    high === 'bf16' ? [(toBf16(value) >>> 7) & 0xff, 135] : [(toF16(value) >>> 10) & 31, 26];
  return 2 ** (Math.max(field, 1) - bias);
}

export function split(spec: Omit<SplitSpec, 'op' | 'length'>, { x }: Arrays): Arrays {
  const format = splitFormatOf(spec);
  const [, levels] = integerRange(format.correction);
  const high = tabulate(x.length, (i) =>
    format.high === 'bf16' ? fromBf16(toBf16(x[i])) : fromF16(toF16(x[i])),
  );
  const correction = tabulate(x.length, (i) => {
    if (!Number.isFinite(high[i])) return 0;
    const steps = Math.fround(
      levels * clamp((x[i] - high[i]) / halfSpacing(high[i], format), -1, 1),
    );
    return Math.sign(steps) * Math.floor(Math.abs(steps) + 0.5);
  });
  return { high, correction };
}

export function merge(
  spec: Omit<MergeSpec, 'op' | 'length'>,
  { high, correction }: Arrays,
): Arrays {
  const format = splitFormatOf(spec);
  const [, levels] = integerRange(format.correction);
  return {
    y: tabulate(
      high.length,
      (i) => high[i] + (correction[i] / levels) * halfSpacing(high[i], format),
    ),
  };
}
