// TANGO's dense product: it quantizes its input on the way in, and measures its result on the way out.
import {
  badInput,
  checkArguments,
  checkOptions,
  checkTensor,
  compute,
  describeTensor,
  type FloatTensor,
  lazy,
  type QuantizedTensor,
  randomKey,
  type RandomSource,
  reduce,
  type Tensor,
  type Value,
} from '@lowbit/core';
import { largestCode } from '@lowbit/fqt/codes';
import { checkCodes } from '../arguments.ts';

/** Options of `quantizingMatmul`. */
export interface QuantizingMatmulOptions {
  /** Rounds `x` stochastically. Without it, to nearest. */
  random?: RandomSource;
  /** The greatest magnitude in `x`, as an earlier product found it. It spares a pass over `x`. */
  largest?: Tensor;
  /** `[m]`: multiplies each row of the result, before that is measured. */
  rowScales?: Tensor;
}

/** The one scale of symmetric codes of `bits`. */
export function perTensorScale(
  x: Value,
  bits: number,
  largest = reduce('max', lazy(x).abs()),
): Tensor {
  return compute(lazy(largest.reshape([1])).div(largestCode(bits)));
}

/**
 * `y = x wᵀ` for f32 `x [m, k]`, and `w [n, k]` of 3 to 8 symmetric bits with one scale. It also
 * gives `x` quantized like `w`, for the backward pass, and the greatest magnitude in `y`.
 */
export function quantizingMatmul(
  x: Tensor,
  w: QuantizedTensor,
  options: QuantizingMatmulOptions = {},
): { y: FloatTensor; x: QuantizedTensor; largest: FloatTensor } {
  checkArguments('quantizingMatmul(x, w, options)', arguments, 3);
  checkTensor('x', x);
  checkCodes('w', w);
  checkOptions('quantizingMatmul', options, ['random', 'largest', 'rowScales']);
  const { random, largest, rowScales } = options;
  if (largest !== undefined) checkTensor('largest', largest);
  if (rowScales !== undefined) checkTensor('rowScales', rowScales);
  const key = random === undefined ? undefined : { ...randomKey(random) };
  const { device } = x;
  const [[m, k], [n, depth]] = [x.shape, w.codes.shape];
  const { kind, per, bits } = w.scheme;
  if (kind !== 'symmetric' || per !== 'tensor')
    throw badInput('w needs symmetric codes with one scale');
  if (x.shape.length !== 2 || w.codes.shape.length !== 2 || depth !== k) {
    throw badInput(
      `x ${describeTensor(x)} and w ${describeTensor(w.codes)} must be matrices of one width`,
    );
  }
  const rounding = random ? 'stochastic' : 'nearest';
  return device.scope(() => {
    const scale = perTensorScale(x, bits, largest);
    const [a, c, found] = [
      device.empty([m, k], w.codes.dtype),
      device.empty([m, n]),
      device.empty([1]),
    ];
    const aScales = rowScales ? compute(lazy(rowScales).mul(scale)) : scale;
    device.run(
      { op: 'encoding-gemm', m, n, k, bits, rounding, aScales: rowScales ? 'row' : 'tensor' },
      { x, scale, aScales, b: w.codes, bScales: w.scales, a, c, largest: found },
      key,
    );
    return {
      y: c,
      x: { scheme: { kind, bits, per, rounding }, codes: a, scales: scale },
      largest: found,
    };
  });
}
