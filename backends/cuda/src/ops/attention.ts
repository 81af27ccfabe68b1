import type { AttentionSpec } from '@lowbit/core';
import type { Plan } from '../plan.ts';
import { chunksOf, liesPacked, packedRows } from './pack.ts';

const precisions = {
  f32: { kernel: 'attendF32', scoreType: 'f32', valueType: 'f32' },
  'i8-f16': { kernel: 'attendF16', scoreType: 'i8', valueType: 'f16' },
  i8: { kernel: 'attendInt8', scoreType: 'i8', valueType: 'i8' },
} as const;

const blockQueries = 64;

export function attention(plan: Plan, spec: AttentionSpec): void {
  const { batch, heads, kvHeads, queries, keys, dim, valueDim } = spec;
  const { kernel, scoreType, valueType } = precisions[spec.precision];
  const tokens = { dtype: scoreType, depth: dim, transposed: false };
  const values = { dtype: valueType, rows: valueDim, depth: keys, transposed: true };
  const { keyCapacity = keys } = spec;
  const cached = { batch: batch * kvHeads, lines: keyCapacity };
  const k = { ...tokens, ...cached, rows: keys };
  const wide = valueDim > 64;
  const blocks =
    batch * heads * Math.ceil(queries / blockQueries) * Math.ceil(valueDim / (wide ? 128 : 64));
  plan.launch(
    `${kernel}${wide ? 'Wide' : 'Narrow'}`,
    { blocks },
    {
      ...spec,
      q: packedRows(plan, 'q', { ...tokens, batch: batch * heads, rows: queries }),
      k: packedRows(plan, 'k', k),
      v: packedRows(plan, 'v', { ...values, ...cached }),
      keyCapacity,
      keyRows: liesPacked(k) ? keyCapacity : keys,
      headsPerKvHead: heads / kvHeads,
      dimChunks: chunksOf(scoreType, dim),
      keyChunks: chunksOf(valueType, keys),
    },
  );
}
