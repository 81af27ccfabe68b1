import { type AttentionSpec, type DType, keyTile, withKeys } from '@lowbit/core';
import { inQuads, type Planner, sizedBy, type Step } from '../step.ts';
import blocks from '../wgsl/blocks.wgsl?raw';
import halves from '../wgsl/halves.wgsl?raw';
import source from './attention.wgsl?raw';
import { asWords, elementsPerWord, wordWork } from './pack.ts';

const queryTile = 32;
/** The value columns that the lanes of a workgroup cover with one block each. */
const valuePanel = 64;

function stepsOf(spec: AttentionSpec, { keyLengths = false, logSumExp = false } = {}): Step[] {
  const { batch, heads, kvHeads, queries, keys, dim, valueDim, precision } = spec;
  const { keyCapacity = keys } = spec;
  const [scoreKind, scoreType] =
    precision === 'f32' ? (['FLOAT', 'f32'] as const) : (['BYTE', 'i8'] as const);
  const valueKind = precision === 'i8' ? 'BYTE' : 'FLOAT';
  const valueType: DType = precision === 'i8-f16' ? 'f16' : precision;
  const tokens = (name: string, count: number, rows: number, matrixPitch = rows) =>
    asWords(
      name,
      { dtype: scoreType, batch: count, rows, k: dim, transposed: false, matrixPitch },
      scoreKind,
    );
  const q = tokens('q', batch * heads, queries);
  const k = tokens('k', batch * kvHeads, keys, keyCapacity);
  // Rows of whole 16-byte loads stay f16 until they reach workgroup memory.
  const halfValues = valueType === 'f16' && valueDim % 8 === 0;
  const values = { dtype: valueType, batch: batch * kvHeads, rows: valueDim, k: keys };
  const v = halfValues
    ? { binding: 'v', steps: [] }
    : asWords('v', { ...values, transposed: true, matrixPitch: keyCapacity }, valueKind);
  const wide = valueDim > valuePanel;
  const slices = Math.ceil(valueDim / (wide ? 2 * valuePanel : valuePanel));
  const lanes = (queryTile / 4) * (keyTile / 4);
  // For one query and key: the score, its softmax, and a slice of the values.
  const pairWork =
    Math.max(dim / elementsPerWord[scoreKind], 16) * wordWork[scoreKind] +
    32 +
    (((wide ? 2 : 1) * valuePanel) / elementsPerWord[valueKind]) * wordWork[valueKind];
  return [
    ...[q, k, v].flatMap(({ steps }) => steps),
    {
      sources: [halves, blocks, source],
      lanes,
      laneWork: (queryTile * keys * pairWork) / lanes,
      constants: {
        SCORE_KIND: scoreKind,
        VALUE_KIND: valueKind,
        HALF_VALUES: halfValues,
        SCALED_VALUES: spec.scaledValues ?? false,
        KEY_LENGTHS: keyLengths,
        LOG_SUM_EXP: logSumExp,
        WIDE: wide,
        ALIGNED: inQuads(valueDim),
      },
      absent: precision === 'f32' ? ['qScales', 'kScales'] : ['logSumExp'],
      bind: { q: q.binding, k: k.binding, v: v.binding },
      workgroups: batch * heads * slices * Math.ceil(queries / queryTile),
      params: {
        queries,
        keys,
        keyCapacity,
        // Packing leaves the spare room of a cache behind.
        keyPitch: k.binding === 'k' ? keyCapacity : keys,
        valuePitch: v.binding === 'v' ? keyCapacity : Math.ceil(keys / elementsPerWord[valueKind]),
        valueDim,
        slices,
        dimQuads: Math.ceil(dim / (4 * elementsPerWord[scoreKind])),
        heads,
        headsPerKv: heads / kvHeads,
        causal: spec.causal,
        queryGroup: spec.queryGroup,
        keyGroup: spec.keyGroup,
      },
    },
  ];
}

export const attention: Planner<'attention'> = (spec) => stepsOf(spec);

export const attentionForward: Planner<'attention-forward'> = (spec) =>
  sizedBy('keys', spec.keyCapacity, (keys) => stepsOf(withKeys(spec, keys), spec));
