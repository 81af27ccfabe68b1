import { bitsOf, type BlockGemmSpec, type WideningGemmSpec } from '@lowbit/core';
import { Place, type Plan } from '../plan.ts';
import { gemm } from './gemm.ts';

/** A side as f32. */
function widened(plan: Plan, spec: WideningGemmSpec, name: 'a' | 'b'): Place {
  const { dtype, block } = spec[name];
  const stored = new Place(name);
  if (dtype === 'f32') return stored;
  const length = spec.batch * (name === 'a' ? spec.m : spec.n) * spec.k;
  const [scales, offsets] = [new Place(`${name}Scales`), new Place(`${name}Offsets`)];
  const values = plan.scratch(4 * length);
  const args = { stored, scales, offsets, values, length, block, bits: bitsOf(dtype) };
  plan.launch('widenSide', { threads: length }, args);
  return values;
}

export function wideningGemm(plan: Plan, spec: WideningGemmSpec): void {
  const dtype = spec.a.dtype === 'bf16' && spec.b.dtype === 'bf16' ? 'bf16' : 'f32';
  const sources =
    dtype === 'f32' ? { a: widened(plan, spec, 'a'), b: widened(plan, spec, 'b') } : {};
  const [a, b] = [spec.a, spec.b].map(
    ({ layout }) => ({ dtype, layout, scales: 'none', offsets: false }) as const,
  );
  gemm(plan, { ...spec, a, b, result: 'f32' }, undefined, sources);
}

export function blockGemm(plan: Plan, { batch, m, n, k, a, b }: BlockGemmSpec): void {
  const sides = {
    aBits: bitsOf(a.dtype),
    bBits: bitsOf(b.dtype),
    aBlock: a.block,
    bBlock: b.block,
  };
  plan.launch('blockGemm', { threads: batch * m * n }, { batch, m, n, k, ...sides });
}
