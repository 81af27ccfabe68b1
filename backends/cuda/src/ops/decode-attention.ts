// Attention for few queries. No grid follows the number of keys: blocks share out those there are.
import type { AttentionForwardSpec, AttentionSpec } from '@lowbit/core';
import type { Plan } from '../plan.ts';
import { chunkBytes } from './pack.ts';

/** `laneCols` are the columns of v that a lane takes. `resident` blocks fit a multiprocessor. */
const precisions = {
  f32: { kernel: 'decodeF32', keyBytes: 4, laneCols: 4, resident: 2 },
  'i8-f16': { kernel: 'decodeF16', keyBytes: 1, laneCols: 8, resident: 3 },
  i8: { kernel: 'decodeInt8', keyBytes: 1, laneCols: 8, resident: 3 },
} as const;

const maxQueries = 8;
const [blockRows, spanKeys] = [4, 128];
/** The kernels have a thread for each split. */
const maxSplits = 128;

/** Says whether it took the spec. */
export function decodeAttention(plan: Plan, spec: AttentionSpec | AttentionForwardSpec): boolean {
  const { batch, heads, kvHeads, queries, dim, valueDim } = spec;
  const { kernel, keyBytes, laneCols, resident } = precisions[spec.precision];
  const dimChunks = (dim * keyBytes) / chunkBytes;
  if (queries > maxQueries || !Number.isInteger(dimChunks) || valueDim % laneCols !== 0)
    return false;
  const mostKeys = spec.op === 'attention' ? spec.keys : spec.keyCapacity;
  const { keyCapacity = mostKeys } = spec;
  const headRows = (heads / kvHeads) * queries;
  const team = valueDim > 16 * laneCols ? 32 : 16;
  const rowGroups = Math.ceil(headRows / blockRows);
  const colGroups = Math.ceil(valueDim / (team * laneCols));
  const groups = batch * kvHeads * rowGroups;
  const spans = Math.ceil(mostKeys / spanKeys);
  const room = Math.floor((resident * plan.multiprocessors) / groups / colGroups);
  // Two spans take no longer than one and a launch that joins them.
  const splits = spans <= 2 ? 1 : Math.max(1, Math.min(room, spans, maxSplits));
  const rows = batch * heads * queries;
  const args = {
    ...{ ...spec, keyCapacity, headRows, dimChunks, team, rowGroups, colGroups, splits },
    queryScales: Math.ceil(queries / spec.queryGroup),
    keyScales: Math.ceil(keyCapacity / spec.keyGroup),
    ...(splits > 1 && {
      softmaxes: plan.scratch(8 * rows * splits),
      partials: plan.scratch(4 * rows * splits * valueDim),
    }),
  };
  const scored = splits > 1 &&
    spec.precision === 'i8' && {
      scores: plan.scratch(4 * blockRows * groups * keyCapacity),
      highest: plan.scratch(4 * blockRows * groups * splits),
    };
  if (scored)
    plan.launch('decodeScores', { blocks: groups * splits }, { ...args, ...scored, colGroups: 1 });
  plan.launch(kernel, { blocks: groups * splits * colGroups }, { ...args, ...scored });
  if (splits > 1) {
    const warpCols = Math.ceil(valueDim / 32);
    plan.launch('decodeJoin', { blocks: rows * warpCols }, { ...args, colGroups: warpCols });
  }
  return true;
}
