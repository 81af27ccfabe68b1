import {
  type EncodingGemmSpec,
  partsOfEncodingGemm,
  randomUniform,
  type Scalars,
} from '@lowbit/core';
import { type Arrays, tabulate } from '../arrays.ts';
import { gemm } from './gemm.ts';
import { encoderOf, scaledBy } from './quantize.ts';

/** `c` for the codes `a`. Their sums are exact, and are scaled afterwards. */
export function productOfCodes(spec: EncodingGemmSpec, { a, b, aScales, bScales }: Arrays) {
  const { product } = partsOfEncodingGemm(spec);
  const plain = { ...product.a, scales: 'none' } as const;
  const sums = gemm({ ...product, a: plain, b: plain, result: 'i32' }, { a, b }).c;
  const scaleAt = (i: number) => aScales[spec.aScales === 'row' ? Math.floor(i / spec.n) : 0];
  return Float32Array.from(sums, (sum, i) => sum * scaleAt(i) * bScales[0]);
}

export function encodingGemm(
  spec: EncodingGemmSpec,
  inputs: Arrays,
  { key0, key1 }: Scalars,
): Arrays {
  const { encoding } = partsOfEncodingGemm(spec);
  const { x, scale } = inputs;
  const encode = encoderOf(encoding.format);
  const uniform = (i: number) =>
    spec.rounding === 'stochastic' ? randomUniform(key0, key1, i) : undefined;
  const a = tabulate(x.length, (i) => encode(scaledBy(x[i], scale[0]), uniform(i)));
  const c = productOfCodes(spec, { ...inputs, a });
  const largest = c.reduce((most, value) => Math.max(most, Math.abs(value)), 0);
  return { a, c, largest: Float32Array.of(largest) };
}
