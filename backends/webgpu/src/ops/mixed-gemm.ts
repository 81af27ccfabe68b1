import { bitsOf, type MixedProduct, roundUp } from '@lowbit/core';
import { type Planner, type Step, workgroupsFor } from '../step.ts';
import blockSource from './block-gemm.wgsl?raw';
import { convert } from './convert.ts';
import { gemm } from './gemm.ts';
import { wordWork } from './pack.ts';
import { dequantize } from './quantize.ts';

/** The steps that write a side as f32 to the scratch `binding`. */
function widened(name: 'a' | 'b', spec: MixedProduct): { binding: string; steps: Step[] } {
  const { dtype, block, offsets } = spec[name];
  if (dtype === 'f32') return { binding: name, steps: [] };
  const [binding, length] = [`${name}Wide`, spec.batch * (name === 'a' ? spec.m : spec.n) * spec.k];
  const [step] =
    dtype === 'bf16'
      ? convert({ op: 'convert', length, from: dtype, to: 'f32' })
      : dequantize({
          ...{ op: 'dequantize', batch: 1, rows: 1, cols: length, group: Math.min(block, length) },
          format: { kind: offsets ? 'affine' : 'symmetric', bits: bitsOf(dtype) },
        });
  const lists = { scales: `${name}Scales`, offsets: `${name}Offsets` };
  const bind = { x: name, codes: name, ...lists, y: binding };
  return { binding, steps: [{ ...step, bind, scratch: { [binding]: 4 * roundUp(length, 4) } }] };
}

export const wideningGemm: Planner<'widening-gemm'> = (spec) => {
  const [left, right] = [widened('a', spec), widened('b', spec)];
  const [a, b] = [spec.a, spec.b].map(
    ({ layout }) => ({ dtype: 'f32', layout, scales: 'none', offsets: false }) as const,
  );
  const wide: Record<string, string> = { a: left.binding, b: right.binding };
  const product = gemm({ ...spec, op: 'gemm', a, b, result: 'f32' }).map((step) => {
    const bound = Object.entries(step.bind ?? {}).map(([name, to]) => [name, wide[to] ?? to]);
    return { ...step, bind: Object.fromEntries(bound) };
  });
  return [...left.steps, ...right.steps, ...product];
};

export const blockGemm: Planner<'block-gemm'> = ({ batch, m, n, k, a, b }) => [
  {
    sources: [blockSource],
    constants: { A_BITS: bitsOf(a.dtype), B_BITS: bitsOf(b.dtype), ALIGNED: true },
    params: {
      ...{ batch, m, n, k, aBlock: a.block, bBlock: b.block },
      ...{ aHasOffsets: a.offsets, bHasOffsets: b.offsets },
    },
    workgroups: workgroupsFor(batch * m * n),
    laneWork: k * wordWork.BYTE,
  },
];
