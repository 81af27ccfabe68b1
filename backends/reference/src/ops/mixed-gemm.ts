import type { MixedProduct } from '@lowbit/core';
import type { Arrays } from '../arrays.ts';
import { gemm } from './gemm.ts';

/** The exact values of one side, in the order that they are stored. */
function decoded(name: 'a' | 'b', spec: MixedProduct, inputs: Arrays): ArrayLike<number> {
  const { block, offsets } = spec[name];
  if (block === 0) return inputs[name];
  return Float64Array.from(inputs[name], (code, i) => {
    const group = Math.floor(i / block);
    return code * inputs[`${name}Scales`][group] + (offsets ? inputs[`${name}Offsets`][group] : 0);
  });
}

/** Both `widening-gemm` and `block-gemm` give the product of the values. */
export function mixedGemm(spec: MixedProduct, inputs: Arrays): Arrays {
  const [a, b] = [spec.a, spec.b].map(
    ({ layout }) => ({ dtype: 'f32', layout, scales: 'none', offsets: false }) as const,
  );
  return gemm(
    { ...spec, op: 'gemm', a, b, result: 'f32' },
    { a: decoded('a', spec, inputs), b: decoded('b', spec, inputs) },
  );
}
