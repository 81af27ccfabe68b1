import {
  codeType,
  compute,
  computeAll,
  lazy,
  type QuantizedTensor,
  reduceAll,
  type Tensor,
} from '@lowbit/core';

/**
 * Asymmetric codes for each row of f32 `x`, over a range that includes 0 and with a whole zero
 * point. Codes are stored less `2^(bits - 1)`, as signed products need.
 */
export function quantizeRows(x: Tensor, bits: number): QuantizedTensor {
  const scheme = { kind: 'affine', bits, per: 'row' } as const;
  const half = 2 ** (bits - 1);
  return x.device.scope(() => {
    const [least, most] = reduceAll(
      [
        ['min', x],
        ['max', x],
      ],
      [-1],
    );
    const low = lazy(least).min(0);
    const step = lazy(most)
      .max(0)
      .sub(low)
      .div(2 * half - 1);
    const scale = step.less(2 ** -126).select(1, step);
    const zero = low.div(scale).round().mulAdd(-1, -half);
    const [scales, inverses, zeros, offsets] = computeAll([
      [scale, 'f32'],
      [lazy(1).div(scale), 'f32'],
      [zero, 'f32'],
      [zero.mul(scale).mul(-1), 'f32'],
    ]);
    const codes = lazy(x)
      .mul(inverses)
      .round()
      .add(zeros)
      .clamp(-half, half - 1);
    return { scheme, codes: compute(codes, codeType(scheme)), scales, offsets };
  });
}
