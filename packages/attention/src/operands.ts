// Queries, keys and values on their way into the kernel. Call these inside a scope.
import {
  asF32,
  compute,
  type Expression,
  gather,
  lazy,
  maxCenteredGroup,
  paste,
  produce,
  quantize,
  reduce,
  Tensor,
} from '@lowbit/core';
import type { Rope } from './rope.ts';

/** f32 `[batch, heads, tokens, dim]`. An expression is fused into whatever reads it. */
export type Rows = Tensor | Expression;

export const scoreScale = (dim: number, scale = 1 / Math.sqrt(dim)) => scale;

/** `x` with its first token at position `start`. */
export function positioned(name: string, x: Tensor, start: number, rope?: Rope): Rows {
  const floats = asF32(x, name);
  return rope ? rope.turned(floats, start) : floats;
}

export const stored = (x: Rows) => (x instanceof Tensor ? x : compute(x));

export function meanOverTokens(x: Rows): Tensor {
  return compute(lazy(reduce('sum', x, [2])).div(x.shape[2]));
}

export function centered(x: Rows): Rows {
  if (!(x instanceof Tensor)) return x.sub(meanOverTokens(x));
  const [batch, heads, rows, cols] = x.shape;
  return produce({ op: 'center', batch: batch * heads, rows, cols }, x, x.shape);
}

/** The largest magnitude in each run of `group` tokens: `[batch, heads, runs, 1]`. */
function largestInRuns(x: Rows, group: number): Tensor {
  const perToken = reduce('max', lazy(x).abs(), [3]);
  if (group === 1) return perToken;
  const [batch, heads, tokens] = x.shape;
  const runs = Math.ceil(tokens / group);
  const padded = perToken.device.zeros([batch, heads, runs * group, 1]);
  paste(padded, perToken, 2, 0);
  return reduce('max', padded.reshape([batch, heads, runs, group]), [3]);
}

/** Divides each run of `group` tokens by a scale that makes its largest magnitude `limit`. */
export function scaledToLimit(x: Rows, group: number, limit: number) {
  const scales = compute(lazy(largestInRuns(x, group)).div(limit));
  const runs = Int32Array.from({ length: x.shape[2] }, (_, token) => token / group);
  const tokenScales =
    group === 1 ? scales : gather(scales, scales.device.tensor(runs, [runs.length], 'i32'), 2);
  return { scaled: lazy(x).mul(compute(lazy(tokenScales).inverseOrZero())), scales, tokenScales };
}

/** 8-bit codes, with a scale for each run of `group` tokens. */
export function toCodes(x: Rows, group: number): { codes: Tensor; scales: Tensor } {
  if (x instanceof Tensor) return quantize(x, { kind: 'symmetric', bits: 8, per: { rows: group } });
  const { scaled, scales } = scaledToLimit(x, group, 127);
  return { codes: compute(scaled, 'i8'), scales };
}

/** The same for `x` less the mean of its tokens. */
export function toCenteredCodes(x: Rows, group: number): ReturnType<typeof toCodes> {
  const [batch, heads, rows, cols] = x.shape;
  const groupRows = Math.min(group, rows);
  if (!(x instanceof Tensor) || groupRows * cols > maxCenteredGroup)
    return toCodes(centered(x), group);
  const codes = x.device.empty(x.shape, 'i8');
  const scales = x.device.empty([batch, heads, Math.ceil(rows / groupRows)]);
  x.device.run(
    { op: 'center-quantize', batch: batch * heads, rows, cols, groupRows },
    { x, codes, scales },
  );
  return { codes, scales };
}

/** f16 values with a power of two for each token, which gives them the range of f32. */
export function toScaledHalves(values: Tensor): { v: Tensor; vScales: Tensor } {
  const { device, shape, length } = values;
  const [v, scales] = [device.empty(shape, 'f16'), device.empty(shape.with(3, 1))];
  device.run(
    { op: 'convert', length, from: 'f32', to: 'f16', scaledRow: shape[3] },
    { x: asF32(values, 'v'), y: v, scales },
  );
  return { v, vScales: scales };
}
