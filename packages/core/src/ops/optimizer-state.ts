import { elementCount } from '../dtype.ts';
import { type Operand, updates } from './contract.ts';

export const stateFormats = [
  'f32',
  'block8',
  'block4',
  'rank1',
  'companded',
  'companded-f32',
  'polar4',
  'polar3',
] as const;

/**
 * How the moments `m` and `v` are stored between steps. Blocks run over the flattened tensor and
 * the last may be short. Rounding is nearest, and all-zero bytes are the initial state.
 *
 * - `block8`: 8-bit `dynamic-signed` m and `dynamic-unsigned` v, an f32 scale for each 256.
 * - `block4`: 4-bit `dynamic-signed` m and `linear-nonzero` v, an f32 scale for each 128. Both block
 *   formats encode exactly as the `quantize` kernel's table format does.
 * - `rank1`: as `block4`, but `vScales` holds, axis after axis, the maximum of v at each index of
 *   that axis. An element's scale is the least of its maxima; they too are 0 below 2^-126.
 * - `companded`: an f16 scale for each 32, rounded to nearest and saturating at 65504. With
 *   `s = max(max abs, 1e-12)` in f32 and `x = m / s`, m is the i8 `floor(254 x / (1 + |x|) + 0.5)`,
 *   and decodes as `q / (254 - |q|) * scale`. With `s` taken over `sqrt(v)`, v is the u8
 *   `floor(255 sqrt(v) / s + 0.5)`, and decodes as `(q / 255 * scale)^2`.
 * - `companded-f32`: the same, with `s` itself as the scale.
 * - `polar4`, `polar3`: neighbours form pairs, with 4 or 3 bits for each in a little-endian bit
 *   stream of whole blocks of 64 elements. A zero pads an odd last pair, and pairs past the end have
 *   code 0. A block's `s` is its longest pair's length (0 below 2^-126, and then all codes are 0).
 *   A code is the `polarCodebook` entry nearest to `pair / s` in L1: signed for m, unsigned for v.
 *   Each `s` is stored as an 8-bit `dynamic-unsigned` code, at least 1 if `s > 0`, under the f32
 *   maximum of each 256 blocks, in `mMaxima` and `vMaxima`.
 *
 * A non-finite moment makes the float scale or maxima over it non-finite.
 */
export type StateFormat = (typeof stateFormats)[number];

export const maxRank1Axes = 5;
export const polarBlocksPerMaximum = 256;
export const polarPairBits = { polar4: 4, polar3: 3 } as const;

export const stateBlockSize = {
  block8: 256,
  block4: 128,
  rank1: 128,
  companded: 32,
  'companded-f32': 32,
  polar4: 64,
  polar3: 64,
} as const;

/** The tensors that hold one moment, by the ending of their names: `m`, `mScales`, `mMaxima`. */
function momentParts(
  moment: 'm' | 'v',
  state: StateFormat,
  shape: readonly number[],
): Record<string, Operand> {
  const length = elementCount(shape);
  if (state === 'f32') return { '': updates('f32', length) };
  const blocks = Math.ceil(length / stateBlockSize[state]);
  switch (state) {
    case 'companded':
    case 'companded-f32':
      return {
        '': updates(moment === 'm' ? 'i8' : 'u8', length),
        Scales: updates(state === 'companded' ? 'f16' : 'f32', blocks),
      };
    case 'polar4':
    case 'polar3':
      return {
        '': updates('u8', blocks * 4 * polarPairBits[state]),
        Scales: updates('u8', blocks),
        Maxima: updates('f32', Math.ceil(blocks / polarBlocksPerMaximum)),
      };
    default: {
      const perAxis = state === 'rank1' && moment === 'v';
      return {
        '': updates(state === 'block8' ? 'u8' : 'u4', length),
        Scales: updates('f32', perAxis ? shape.reduce((sum, size) => sum + size) : blocks),
      };
    }
  }
}

export function stateOperands(
  state: StateFormat,
  shape: readonly number[],
  moments: readonly ('m' | 'v')[] = ['m', 'v'],
): Record<string, Operand> {
  return Object.fromEntries(
    moments.flatMap((moment) =>
      Object.entries(momentParts(moment, state, shape)).map(([ending, part]) => [
        moment + ending,
        part,
      ]),
    ),
  );
}
