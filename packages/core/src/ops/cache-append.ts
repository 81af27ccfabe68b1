import { checkChoice, checkInteger } from '../errors.ts';
import { checkSizes, maxElements, reads, updates } from './contract.ts';
import type { FusedContract } from './fused.ts';

/**
 * Encodes f32 `keys [heads, tokens, dim]` and `values [heads, tokens, valueDim]` into a KV cache:
 * `k`, `v` and `kScales`, whose heads have room for `capacity` tokens. Scalar: `start`, the place of
 * the first. Each key, less `meanKey [heads, dim]`, becomes symmetric 8-bit codes with one scale.
 *
 * - `f16` values get an entry of `vScales [heads, capacity]`, as from `convert`.
 * - `i8` values are divided by the given `vScales [heads, valueDim]`, and saturate at 127. Codes
 *   cannot hold NaN or infinity, so such a value makes its key's scale NaN.
 */
export interface CacheAppendSpec {
  readonly op: 'cache-append';
  readonly heads: number;
  readonly tokens: number;
  readonly capacity: number;
  readonly dim: number;
  readonly valueDim: number;
  readonly valueType: 'f16' | 'i8';
}

export const cacheAppendContract: FusedContract<CacheAppendSpec> = {
  integerScalars: ({ tokens, capacity }) => ({ start: [0, capacity - tokens] }),
  operands({ heads, tokens, capacity, dim, valueDim, valueType }) {
    checkSizes({ heads, tokens, dim, valueDim });
    checkInteger('capacity', capacity, tokens, maxElements);
    checkChoice('valueType', valueType, ['f16', 'i8']);
    const slots = heads * capacity;
    return {
      keys: reads('f32', heads * tokens * dim),
      values: reads('f32', heads * tokens * valueDim),
      meanKey: reads('f32', heads * dim),
      k: updates('i8', slots * dim),
      v: updates(valueType, slots * valueDim),
      kScales: updates('f32', slots),
      vScales: valueType === 'i8' ? reads('f32', heads * valueDim) : updates('f32', slots),
    };
  },
  decompose(spec, operands, { start }, { assign, compute, empty, lazy, reduce, run }) {
    const { heads, tokens, capacity, dim, valueDim } = spec;
    const rows = heads * tokens;
    const byHead = (name: string, count: number, width: number) =>
      lazy(operands[name].reshape([heads, count, width]));
    const paste = (name: string, x: typeof operands.k) => {
      const width = x.length / rows;
      const sizes = { outer: heads, length: tokens * width, targetLength: capacity * width };
      const pasting = { op: 'paste-at', dtype: x.dtype, ...sizes };
      run(pasting, { x, y: operands[name] }, { offset: start * width });
    };
    const centered = compute(byHead('keys', tokens, dim).sub(byHead('meanKey', 1, dim)));
    const [codes, scales] = [empty([rows, dim], 'i8'), empty([heads, tokens, 1])];
    const quantizing = {
      ...{ op: 'quantize', batch: 1, rows, cols: dim, group: dim },
      ...{ format: { kind: 'symmetric', bits: 8 }, rounding: 'nearest' },
    };
    run(quantizing, { x: centered, codes, scales });
    paste('k', codes);
    if (spec.valueType === 'f16') {
      const [y, vScales] = [empty([rows, valueDim], 'f16'), empty([rows])];
      const narrowing = {
        op: 'convert',
        length: y.length,
        from: 'f32',
        to: 'f16',
        scaledRow: valueDim,
      };
      run(narrowing, { x: operands.values, y, scales: vScales });
      paste('v', y);
      paste('vScales', vScales);
    } else {
      const values = byHead('values', tokens, valueDim);
      assign(scales, lazy(scales).add(reduce('sum', values.mul(0), [2])));
      paste('v', compute(values.div(byHead('vScales', 1, valueDim)).clamp(-127, 127), 'i8'));
    }
    paste('kScales', scales);
  },
};
