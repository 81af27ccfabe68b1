import { checkChoice } from '../errors.ts';
import type { Tensor } from '../tensor.ts';
import { attentionContract, type AttentionSizes, type AttentionSpec } from './attention.ts';
import { maxCenteredGroup } from './center-quantize.ts';
import { reads } from './contract.ts';
import type { FusedContract, Toolkit } from './fused.ts';
import type { GroupLayout } from './quantize.ts';

/**
 * Quantized `attention` of f32 `q`, `k` and `v`. The first two get the nearest symmetric 8-bit codes,
 * with a scale for each group of tokens. For `i8` so does each column of a head of `v`; for `i8-f16`
 * it becomes f16 with a power of two for each key, as in `convert`. Scalar: `scale`.
 */
export interface EncodingAttentionSpec
  extends AttentionSizes, Pick<AttentionSpec, 'causal' | 'queryGroup' | 'keyGroup'> {
  readonly op: 'encoding-attention';
  readonly precision: 'i8-f16' | 'i8';
  /** Subtracts each head's mean key first. */
  readonly smoothKeys: boolean;
}

/** The kernel that takes the codes. */
export function attentionOfCodes(spec: EncodingAttentionSpec): AttentionSpec {
  const { batch, heads, kvHeads, queries, keys, dim, valueDim } = spec;
  const { causal, precision, queryGroup, keyGroup } = spec;
  return {
    op: 'attention',
    ...{ batch, heads, kvHeads, queries, keys, dim, valueDim, causal },
    ...{ precision, queryGroup, keyGroup, scaledValues: precision === 'i8-f16' },
  };
}

type Encoding = Record<'x' | 'codes' | 'scales', Tensor>;

function quantize(layout: GroupLayout, operands: Encoding, { run }: Toolkit): void {
  const format = { kind: 'symmetric', bits: 8 };
  const spec = { op: 'quantize', ...layout, format, rounding: 'nearest' };
  run(spec, operands);
}

type Tokens = Record<'batch' | 'rows' | 'cols' | 'groupRows', number>;

function encodeTokens(tokens: Tokens, centered: boolean, operands: Encoding, toolkit: Toolkit) {
  const { batch, rows, cols } = tokens;
  const groupRows = Math.min(tokens.groupRows, rows);
  const layout = { batch, rows: 1, cols: rows * cols, group: groupRows * cols };
  if (!centered) return quantize(layout, operands, toolkit);
  const fused = { op: 'center-quantize', ...tokens, groupRows };
  if (layout.group <= maxCenteredGroup) return toolkit.run(fused, operands);
  toolkit.scope(() => {
    const [center, y] = [{ op: 'center', batch, rows, cols }, toolkit.empty(operands.x.shape)];
    toolkit.run(center, { x: operands.x, y });
    quantize(layout, { ...operands, x: y }, toolkit);
  });
}

export const encodingAttentionContract: FusedContract<EncodingAttentionSpec> = {
  scalars: () => ['scale'],
  operands(spec) {
    checkChoice('precision', spec.precision, ['i8-f16', 'i8']);
    checkChoice('smoothKeys', spec.smoothKeys, [true, false]);
    const { q, k, v, out } = attentionContract.operands(attentionOfCodes(spec));
    return { q: reads('f32', q.length), k: reads('f32', k.length), v: reads('f32', v.length), out };
  },
  decompose(spec, operands, scalars, toolkit) {
    const { queries, keys, dim, valueDim, queryGroup, keyGroup } = spec;
    const [heads, kvHeads] = [spec.batch * spec.heads, spec.batch * spec.kvHeads];
    const ofCodes = attentionOfCodes(spec);
    const wanted = attentionContract.operands(ofCodes);
    const encodingOf = (name: string): Encoding => ({
      x: operands[name],
      codes: toolkit.empty([wanted[name].length], wanted[name].dtype),
      scales: toolkit.empty([wanted[`${name}Scales`].length]),
    });
    const k = encodingOf('k');
    const keyTokens = { batch: kvHeads, rows: keys, cols: dim, groupRows: keyGroup };
    encodeTokens(keyTokens, spec.smoothKeys, k, toolkit);
    const v = encodingOf('v');
    if (spec.precision === 'i8') {
      quantize({ batch: kvHeads, rows: keys, cols: valueDim, group: 'column' }, v, toolkit);
    } else {
      const narrow = {
        op: 'convert',
        length: v.x.length,
        from: 'f32',
        to: 'f16',
        scaledRow: valueDim,
      };
      toolkit.run(narrow, { x: v.x, y: v.codes, scales: v.scales });
    }
    const q = encodingOf('q');
    encodeTokens(
      { batch: heads, rows: queries, cols: dim, groupRows: queryGroup },
      false,
      q,
      toolkit,
    );
    const scales = { qScales: q.scales, kScales: k.scales, vScales: v.scales };
    toolkit.run(
      ofCodes,
      { q: q.codes, k: k.codes, v: v.codes, ...scales, out: operands.out },
      scalars,
    );
  },
};
