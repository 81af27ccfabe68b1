import type { SignedCodeType } from '../dtype.ts';
import { checkChoice, checkInteger } from '../errors.ts';
import { reads, writes } from './contract.ts';
import type { FusedContract } from './fused.ts';
import { gemmContract, type GemmSpec } from './gemm.ts';
import { codeType, quantizeContract, type QuantizeSpec, type Rounding } from './quantize.ts';

/**
 * A product that quantizes its left side as it goes, and measures its result for the next
 * quantizer. It is these three steps, but reads `x` once and never reads `c` back from memory:
 *
 * 1. `a [m, k]` gets the symmetric codes of f32 `x`, as in `quantize` but by the given `scale`.
 * 2. `c [m, n]` is the `gemm` of `a` and `b [n, k]`, with `aScales` and the one `bScales`.
 * 3. `largest` is the greatest magnitude in `c`, and is not finite if any of `c` is not.
 *
 * `x / scale` may not exceed 2^14. Scalars: `key0` and `key1`, if stochastic.
 */
export interface EncodingGemmSpec {
  readonly op: 'encoding-gemm';
  readonly m: number;
  readonly n: number;
  readonly k: number;
  /** Of both sides: 3 to 8. */
  readonly bits: number;
  readonly rounding: Rounding;
  /** They need not equal `scale`, so that they can carry a factor for each row. */
  readonly aScales: 'tensor' | 'row';
}

/** Every backend sums this many codes in one part. */
export const maxEncodingDepth = 2 ** 16;

/** The two kernels whose work it does. */
export function partsOfEncodingGemm({ m, n, k, bits, rounding, aScales }: EncodingGemmSpec) {
  const format = { kind: 'symmetric', bits } as const;
  const side = {
    dtype: codeType(format) as SignedCodeType,
    layout: 'rows',
    offsets: false,
  } as const;
  const layout = { batch: 1, rows: 1, cols: m * k, group: m * k };
  const [a, b] = [aScales, 'tensor' as const].map((scales) => ({ ...side, scales }));
  const encoding: QuantizeSpec = { op: 'quantize', ...layout, format, rounding };
  const product: GemmSpec = { op: 'gemm', batch: 1, m, n, k, a, b, result: 'f32' };
  return { encoding, product };
}

export const encodingGemmContract: FusedContract<EncodingGemmSpec> = {
  scalars: (spec) => quantizeContract.scalars?.(partsOfEncodingGemm(spec).encoding) ?? [],
  operands(spec) {
    checkInteger('bits', spec.bits, 3, 8);
    checkInteger('k', spec.k, 1, maxEncodingDepth);
    checkChoice('aScales', spec.aScales, ['tensor', 'row']);
    const { encoding, product } = partsOfEncodingGemm(spec);
    const operands = gemmContract.operands(product);
    const { x, codes } = quantizeContract.operands(encoding);
    return { ...operands, x, scale: reads('f32', 1), a: codes, largest: writes('f32', 1) };
  },
  decompose(spec, operands, { key0, key1 }, { assign, empty, lazy, reduce, run, uniform }) {
    const { x, scale, a, aScales, b, bScales, c, largest } = operands;
    const top = 2 ** (spec.bits - 1) - 1;
    const scaled = lazy(scale).greater(0).select(lazy(x).div(scale), 0);
    const rounded =
      spec.rounding === 'stochastic' ? scaled.add(uniform({ key0, key1 })).floor() : scaled.round();
    assign(a, rounded.clamp(-top, top));
    // Only plain sums are promised to be exact, so they are scaled here.
    const { product } = partsOfEncodingGemm(spec);
    const plain = { ...product.a, scales: 'none' } as const;
    const summing: GemmSpec = { ...product, a: plain, b: plain, result: 'i32' };
    const sums = empty([spec.m, spec.n], 'i32');
    run(summing, { a, b, c: sums });
    const scales = aScales.reshape([aScales.length, 1]);
    assign(c.reshape(sums.shape), lazy(sums).mul(scales).mul(bScales));
    assign(largest, reduce('max', lazy(c).abs()));
  },
};
