// A GPU compiles a kernel apart for each tile size, and for axes that allow 16-byte loads. These are
// the combinations that the other cases leave out.
import type { CodeFormat } from '@lowbit/core';
import type { Case } from '../case.ts';
import { attentionCase } from './attention.ts';
import { encodingCase } from './encoding-gemm.ts';
import { gemmCase, plain } from './gemm.ts';
import { bothWays } from './quantize.ts';
import { otherSplitFormats, splitAndMerge } from './split.ts';

export function* gpuVariantCases(): Iterable<Case> {
  // The largest tiles need 128 of themselves.
  for (const [dtype, n, k] of [
    ['f32', 67, 21],
    ['i8', 67, 21],
    ['i1', 67, 40],
    ['i1', 68, 40],
  ] as const) {
    yield gemmCase([65, n, k, 128], plain(dtype), plain(dtype), dtype === 'f32' ? 'f32' : 'i32');
  }
  // A GPU may sum codes in f32, a part at a time. These sums are odd, and too large for that at once.
  yield gemmCase([13, 5, 2500], plain('i8'), plain('i8'), 'i32', {
    label: 'past 2^24',
    change({ a, b }) {
      a.fill(-128).fill(127, 2499);
      b.fill(-128).fill(127, 1499);
    },
  });
  const encoded = [
    [3, 8, 20],
    [20, 68, 20],
    [65, 16_260, 5],
    [65, 16_259, 5],
  ];
  for (const [index, shape] of encoded.entries()) yield encodingCase(shape, index);
  for (const valueDim of [12, 68]) yield attentionCase('i8-f16', { valueDim });
  yield attentionCase('i8', { dim: 132, valueDim: 12 });
  for (const format of otherSplitFormats) {
    const label = `${format.high}+${format.correction} of 1032`;
    yield* splitAndMerge(label, 1032, (data) => data.spread(1032, 9), false, format);
  }
  const formats: CodeFormat[] = [
    { kind: 'affine', bits: 4 },
    { kind: 'symmetric', bits: 2 },
    { kind: 'table', bits: 2, table: 'dynamic-signed' },
  ];
  for (const format of formats) {
    yield* bothWays({ batch: 1, rows: 3, cols: 36, group: 36 }, format, 'nearest');
  }
}
