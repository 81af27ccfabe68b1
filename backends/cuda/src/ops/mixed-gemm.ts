import { bitsOf, blockGemmRun, type WideningGemmSpec } from '@lowbit/core';
import { Place, type Plan } from '../plan.ts';
import { fewRows, fewRowsMixed, fillsGpu } from './few-rows.ts';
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

const tileSize = 128;

/** Whether three products of bf16 beat one of f32. On GeForce chips they do not. */
const hasFastBf16 = ({ arch }: Plan) => arch >= 80 && arch < 120 && arch !== 86 && arch !== 89;

/** The kernel whose tiles read b where it lies, if there is one. */
function tileKernelOf({ n, k, a, b }: WideningGemmSpec): string | undefined {
  if (a.layout !== 'rows' || a.dtype === b.dtype || k % 8 !== 0) return undefined;
  if (b.dtype !== 'bf16' && b.dtype !== 'i8' && b.dtype !== 'i4') return undefined;
  if (b.layout === 'rows') {
    const sharesScales = !b.block || (k % blockGemmRun === 0 && b.block % blockGemmRun === 0);
    return sharesScales ? 'wideningRows' : undefined;
  }
  if (n % 8 !== 0 || b.block % 8 !== 0) return undefined;
  return !b.block || (b.block === n && !b.offsets) ? 'wideningColumns' : 'wideningBlocks';
}

/** Says whether a kernel that reads b where it lies took the product. */
function multiplyInPlace(plan: Plan, spec: WideningGemmSpec): boolean {
  const { batch, m, n, a, b } = spec;
  const hasTiles = hasFastBf16(plan) && a.dtype !== b.dtype;
  const isThin = hasTiles ? !fillsGpu(plan, spec, tileSize) : m <= fewRows;
  if (isThin && fewRowsMixed(plan, spec)) return true;
  const kernel = hasTiles && !process.env.OLD && tileKernelOf(spec);
  if (!kernel) return false;
  const blocks = batch * Math.ceil(m / tileSize) * Math.ceil(n / tileSize);
  const args = { ...spec, a: widened(plan, spec, 'a'), bits: bitsOf(b.dtype), block: b.block };
  plan.launch(kernel, { blocks }, args);
  return true;
}

export function wideningGemm(plan: Plan, spec: WideningGemmSpec): void {
  if (multiplyInPlace(plan, spec)) return;
  const dtype = spec.a.dtype === 'bf16' && spec.b.dtype === 'bf16' ? 'bf16' : 'f32';
  const sources =
    dtype === 'f32' ? { a: widened(plan, spec, 'a'), b: widened(plan, spec, 'b') } : {};
  const [a, b] = [spec.a, spec.b].map(
    ({ layout }) => ({ dtype, layout, scales: 'none', offsets: false }) as const,
  );
  gemm(plan, { ...spec, a, b, result: 'f32' }, undefined, sources);
}
