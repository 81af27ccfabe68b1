import { badInput, checkChoice, checkInteger } from '../errors.ts';
import { checkSizes, type Contract, maxElements, reads, writes } from './contract.ts';

export const attentionPrecisions = ['f32', 'i8-f16', 'i8'] as const;

/** Quantized weights depend on the running maximum, so all backends visit keys in these tiles. */
export const keyTile = 64;

/** The largest head size: a score's integer sum stays far inside i32. */
export const maxHeadSize = 65_536;

export interface AttentionSizes {
  readonly batch: number;
  readonly heads: number;
  readonly kvHeads: number;
  readonly queries: number;
  readonly keys: number;
  readonly dim: number;
  readonly valueDim: number;
}

/**
 * `out = softmax(scale * q * transpose(k)) * v` by online softmax, with no buffer of queries x keys.
 * Shapes: q `[batch, heads, queries, dim]`, k `[batch, kvHeads, keys, dim]`, v `[batch, kvHeads,
 * keys, valueDim]`, f32 out `[batch, heads, queries, valueDim]`. Head `h` reads K/V head
 * `floor(h / (heads / kvHeads))`. Scalar: `scale`, positive.
 *
 * Quantized precisions visit tiles of {@link keyTile} keys in ascending order. With `max` the row's
 * maximum score up to the end of the tile, `p = exp(score - max)`; the denominator sums the
 * unrounded `p`, and the output accumulates in f32 but for the two cases below. No scale is negative.
 *
 * - `i8-f16`: q and k are i8 codes in -127..127, with `qScales` and `kScales`. v is f16, and `p` is
 *   rounded to f16's 11 digits. Below 2^-14 of the row's largest it may keep fewer, as in f16; with
 *   `scaledValues`, that is judged by `p` times the key's scale in `vScales`. One tile's
 *   products may be summed in f16, where its values are of a size that f16 sums hold.
 * - `i8`: v is i8 too, with `vScales` `[batch, kvHeads, valueDim]`. It is multiplied as integers by
 *   `127 p`, rounded to nearest. The sums may stay integers from tile to tile, and are then
 *   rounded when the maximum moves.
 */
export interface AttentionSpec extends AttentionSizes {
  readonly op: 'attention';
  /** Query `i` sees key `j` if `j <= i + keys - queries`. A query that sees no key gives zeros. */
  readonly causal: boolean;
  readonly precision: (typeof attentionPrecisions)[number];
  /** Tokens of one head that share a scale; the last group may be short. 1 for `f32`. */
  readonly queryGroup: number;
  readonly keyGroup: number;
  /**
   * For a cache: each head of k, v and `kScales` has room for this many tokens, of which only the
   * first `keys` are read. Default `keys`.
   */
  readonly keyCapacity?: number;
  /**
   * For `i8-f16`: each key's values are multiplied by its entry of `vScales`
   * `[batch, kvHeads, keyCapacity]`, which is 0 or a power of two, as `convert` makes them.
   */
  readonly scaledValues?: boolean;
}

export const attentionContract: Contract<AttentionSpec> = {
  scalars: () => ['scale'],
  operands(spec) {
    const { batch, heads, kvHeads, queries, keys, dim, valueDim, queryGroup, keyGroup } = spec;
    checkSizes({ batch, heads, kvHeads, queries, keys, queryGroup, keyGroup });
    const { keyCapacity = keys, scaledValues = false } = spec;
    checkInteger('keyCapacity', keyCapacity, keys, maxElements);
    checkInteger('dim', dim, 1, maxHeadSize);
    checkInteger('valueDim', valueDim, 1, maxHeadSize);
    checkChoice('causal', spec.causal, [true, false]);
    checkChoice('precision', spec.precision, attentionPrecisions);
    checkChoice(
      'scaledValues',
      scaledValues,
      spec.precision === 'i8-f16' ? [true, false] : [false],
    );
    if (heads % kvHeads !== 0) {
      throw badInput(`${heads} query heads cannot share ${kvHeads} key and value heads evenly`);
    }
    const quantized = spec.precision !== 'f32';
    const valueType = ({ f32: 'f32', 'i8-f16': 'f16', i8: 'i8' } as const)[spec.precision];
    return {
      q: reads(quantized ? 'i8' : 'f32', batch * heads * queries * dim),
      k: reads(quantized ? 'i8' : 'f32', batch * kvHeads * keyCapacity * dim),
      v: reads(valueType, batch * kvHeads * keyCapacity * valueDim),
      ...(quantized && {
        qScales: reads('f32', batch * heads * Math.ceil(queries / queryGroup)),
        kScales: reads('f32', batch * kvHeads * Math.ceil(keyCapacity / keyGroup)),
      }),
      ...(valueType === 'i8' && { vScales: reads('f32', batch * kvHeads * valueDim) }),
      ...(scaledValues && { vScales: reads('f32', batch * kvHeads * keyCapacity) }),
      out: writes('f32', batch * heads * queries * valueDim),
    };
  },
};
