// Queries, keys and values `[batch, heads, tokens, dim]` on their way into the kernel. Call these
// inside a scope.
import {
  asF32,
  compute,
  lazy,
  maxCenteredGroup,
  produce,
  quantize,
  reduce,
  type Tensor,
} from '@lowbit/core';
import { withoutPadding } from './padding.ts';
import type { Rope } from './rope.ts';

export const scoreScale = (dim: number, scale = 1 / Math.sqrt(dim)) => scale;

/** `x` in f32, with its first token at position `start`. */
export function positioned(name: string, x: Tensor, start: number, rope?: Rope): Tensor {
  const floats = asF32(x, name);
  return rope ? rope.rotate(floats, start) : floats;
}

export function meanOverTokens(x: Tensor): Tensor {
  return compute(lazy(reduce('sum', x, [2])).div(x.shape[2]));
}

/** `x` less the mean of its tokens. Padding must be zeros: it is not counted, and stays zeros. */
export function centered(x: Tensor, lengths?: Tensor): Tensor {
  const [batch, heads, rows, cols] = x.shape;
  if (!lengths) return produce({ op: 'center', batch: batch * heads, rows, cols }, x, x.shape);
  const mean = compute(lazy(reduce('sum', x, [2])).div(lazy(lengths).clamp(1, rows)));
  return withoutPadding(lazy(x).sub(mean), lengths);
}

/** 8-bit codes, with a scale for each run of `group` tokens. */
export function toCodes(x: Tensor, group: number): { codes: Tensor; scales: Tensor } {
  return quantize(x, { kind: 'symmetric', bits: 8, per: { rows: group } });
}

/** The same for `x` {@link centered}. */
export function toCenteredCodes(
  x: Tensor,
  group: number,
  lengths?: Tensor,
): ReturnType<typeof toCodes> {
  const [batch, heads, rows, cols] = x.shape;
  const groupRows = Math.min(group, rows);
  if (lengths || groupRows * cols > maxCenteredGroup) return toCodes(centered(x, lengths), group);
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
