import { badInput, checkChoice, checkInteger } from '../errors.ts';
import { checkSizes, maxElements, reads, writes } from './contract.ts';
import type { FusedContract } from './fused.ts';

export const ropePairs = ['halves', 'neighbours'] as const;

/**
 * The rotary position embedding of f32 `x [outer, tokens, dim]`, by the tables `cos` and `sin`
 * `[positions, dim]`: `y[o, t, c] = x[o, t, c] cos[start + t, c] + x[o, t, partner] sin[start + t, c]`,
 * with the {@link ropePartner} of `c`. The signs are the table's. Scalar: `start`.
 */
export interface RopeSpec {
  readonly op: 'rope';
  readonly outer: number;
  readonly tokens: number;
  readonly dim: number;
  readonly positions: number;
  readonly rotaryDim: number;
  readonly pairs: (typeof ropePairs)[number];
  /** Negates `sin`. */
  readonly inverse: boolean;
}

type Pairing = Pick<RopeSpec, 'dim' | 'rotaryDim' | 'pairs'>;

export function checkPairing({ dim, rotaryDim, pairs }: Pairing): void {
  checkInteger('rotaryDim', rotaryDim, 2, dim);
  checkChoice('pairs', pairs, ropePairs);
  if (rotaryDim % 2 !== 0) throw badInput(`rotaryDim must be even, not ${rotaryDim}`);
}

/** A channel that does not rotate is its own partner. */
export function ropePartner({ rotaryDim, pairs }: Pairing, channel: number): number {
  if (channel >= rotaryDim) return channel;
  return pairs === 'halves' ? (channel + rotaryDim / 2) % rotaryDim : channel ^ 1;
}

export const ropeContract: FusedContract<RopeSpec> = {
  integerScalars: ({ tokens, positions }) => ({ start: [0, positions - tokens] }),
  operands(spec) {
    const { outer, tokens, dim, positions } = spec;
    checkSizes({ outer, tokens, dim });
    checkInteger('positions', positions, tokens, maxElements);
    checkPairing(spec);
    checkChoice('inverse', spec.inverse, [true, false]);
    const [table, length] = [reads('f32', positions * dim), outer * tokens * dim];
    return { x: reads('f32', length), cos: table, sin: table, y: writes('f32', length) };
  },
  decompose(spec, operands, { start }, { assign, empty, indices, lazy, run }) {
    const { outer, tokens, dim, positions } = spec;
    const gather = (x: typeof operands.x, sizes: number[], picks: typeof x, shape: number[]) => {
      const [[outer, rows, cols], y] = [sizes, empty(shape)];
      const gathering = { op: 'gather', dtype: 'f32', outer, rows, cols, count: picks.length };
      run(gathering, { x, indices: picks, y });
      return lazy(y);
    };
    const [x, y] = [operands.x, operands.y].map((whole) => whole.reshape([outer, tokens, dim]));
    const rows = indices(tokens, (token) => start + token);
    const [cos, sin] = [operands.cos, operands.sin].map((table) =>
      gather(table, [1, positions, dim], rows, [tokens, dim]),
    );
    const channels = indices(dim, (channel) => ropePartner(spec, channel));
    const partners = gather(x, [outer * tokens, dim, 1], channels, [outer, tokens, dim]);
    assign(y, partners.mulAdd(spec.inverse ? sin.mul(-1) : sin, cos.mul(x)));
  },
};
