import { badInput, checkChoice, checkInteger } from '../errors.ts';
import { checkSizes, type Contract, reads, updates, writes } from './contract.ts';

const maxSsdChunk = 1024;
const maxSsdState = 1024;

/**
 * The chunked scan of a state-space layer. For each head, with state `S [headDim, stateDim]`:
 *
 *     S = exp(dt a) S + dt x transpose(b);   y = S c + skip x
 *
 * f32 `x` and `y` are `[batch, tokens, heads, headDim]`, `dt >= 0` is `[batch, tokens, heads]`, and
 * `a <= 0` and `skip` are `[heads]`. `b` and `c` are `[batch, tokens, groups, stateDim]`; head `h`
 * reads group `floor(h / (heads / groups))`. f32 `state [batch, heads, headDim, stateDim]` holds S
 * before the first token, and receives it after the last.
 *
 * For `i8`, `b` and `c` are codes in -127..127. The positive static `scales` are, end to end: sB, sC
 * and sCB `[groups]` each, then sX and sS `[heads, headDim]` each. With `q` rounding to nearest even
 * and saturating at 127, `i` and `j` within a chunk, and `A[i]` the sum of `dt a` up to token `i`:
 *
 *     R starts as q(state / sS), and is an i32 that is never clamped
 *     M[i, j] = q(sum(c[i] b[j]) sC sB / sCB)
 *     y[i]    = sum(c[i] clamp(R, 127)) sC sS exp(A[i])
 *               + sum over j <= i of M[i, j] sCB exp(A[i] - A[j]) dt[j] x[j] + skip x[i]
 *     X[j]    = q(x[j] dt[j] exp(A[last] - A[j]) / sX)
 *     R       = ((R round(128 exp(A[last])) + 64) >> 7) + q(sum over j of X[j] b[j], times sX sB / sS)
 *     state   = clamp(R, 127) sS at the end
 *
 * A non-finite `x`, `dt` or `a` shows in that token's `y`, or the device refuses it.
 */
export interface SsdSpec {
  readonly op: 'ssd';
  readonly batch: number;
  readonly tokens: number;
  readonly heads: number;
  readonly headDim: number;
  readonly groups: number;
  readonly stateDim: number;
  /** The last chunk may be short. */
  readonly chunk: number;
  readonly precision: 'f32' | 'i8';
}

export const ssdContract: Contract<SsdSpec> = {
  operands({ batch, tokens, heads, headDim, groups, stateDim, chunk, precision }) {
    checkSizes({ batch, tokens, heads, headDim, groups });
    checkInteger('chunk', chunk, 1, maxSsdChunk);
    checkInteger('stateDim', stateDim, 1, maxSsdState);
    checkChoice('precision', precision, ['f32', 'i8']);
    if (heads % groups !== 0) throw badInput(`${heads} heads cannot share ${groups} groups evenly`);
    const projection = reads(precision, batch * tokens * groups * stateDim);
    return {
      x: reads('f32', batch * tokens * heads * headDim),
      dt: reads('f32', batch * tokens * heads),
      a: reads('f32', heads),
      b: projection,
      c: projection,
      skip: reads('f32', heads),
      ...(precision === 'i8' && { scales: reads('f32', 3 * groups + 2 * heads * headDim) }),
      state: updates('f32', batch * heads * headDim * stateDim),
      y: writes('f32', batch * tokens * heads * headDim),
    };
  },
};
