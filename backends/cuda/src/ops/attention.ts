import {
  type AttentionForwardSpec,
  type AttentionSpec,
  keyTile,
  type Scalars,
  withKeys,
} from '@lowbit/core';
import type { Plan } from '../plan.ts';
import { decodeAttention } from './decode-attention.ts';
import { floatAttention } from './float-attention.ts';
import { chunksOf, defaultWidth, liesPacked, packedRows } from './pack.ts';

const precisions = {
  'i8-f16': { kernel: 'attendF16', scoreType: 'i8', valueType: 'f16' },
  i8: { kernel: 'attendInt8', scoreType: 'i8', valueType: 'i8' },
} as const;

const blockQueries = 64;

export function attention(plan: Plan, given: AttentionSpec | AttentionForwardSpec): void {
  if (decodeAttention(plan, given)) return;
  if (given.precision === 'f32') return floatAttention(plan, given);
  const spec = given.op === 'attention' ? given : withKeys(given);
  const { batch, heads, kvHeads, queries, dim, valueDim, keyCapacity = spec.keys } = spec;
  const keysAt = (scalars: Scalars) => (given.op === 'attention' ? given.keys : scalars.keys);
  const { kernel, scoreType, valueType } = precisions[given.precision];
  const tokens = { dtype: scoreType, depth: dim, transposed: false };
  const cached = { batch: batch * kvHeads, lines: keyCapacity };
  const keyMatrix = { ...tokens, ...cached, rows: spec.keys };
  const valueMatrix = { ...cached, dtype: valueType, rows: valueDim, depth: spec.keys };
  const q = packedRows(plan, 'q', { ...tokens, batch: batch * heads, rows: queries });
  const k = packedRows(plan, 'k', { ...keyMatrix, resize: (at) => ({ rows: keysAt(at) }) });
  const v = packedRows(plan, 'v', {
    ...valueMatrix,
    transposed: true,
    resize: (at) => ({ depth: keysAt(at) }),
  });
  const keySizes = (keys: number) => ({ keys, keyChunks: chunksOf(valueType, keys) });
  if (given.op === 'attention-forward' && given.keyLengths) {
    const rows = batch * kvHeads * valueDim;
    const args = { v, rows, sequenceRows: rows / batch, valueBytes: defaultWidth(valueType) / 8 };
    plan.launchSized('clearPadding', ({ keys }) => [
      { threads: rows * keyTile },
      { ...args, ...keySizes(keys) },
    ]);
  }
  const wide = valueDim > 64;
  const blocks =
    batch * heads * Math.ceil(queries / blockQueries) * Math.ceil(valueDim / (wide ? 128 : 64));
  const args = {
    ...{ ...spec, q, k, v, keyCapacity },
    headsPerKvHead: heads / kvHeads,
    dimChunks: chunksOf(scoreType, dim),
  };
  plan.launchSized(`${kernel}${wide ? 'Wide' : 'Narrow'}`, (scalars) => {
    const keys = keysAt(scalars);
    const keyRows = liesPacked(keyMatrix) ? keyCapacity : keys;
    return [{ blocks }, { ...args, ...keySizes(keys), keyRows }];
  });
}
