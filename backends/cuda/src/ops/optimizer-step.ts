import { elementCount, type OptimizerStepSpec } from '@lowbit/core';
import { octets, Place, type Plan } from '../plan.ts';
import { tableConstant } from './quantize.ts';

const kernels = {
  f32: 'adamwF32',
  block8: 'adamwBlock8',
  block4: 'adamwBlock4',
  rank1: 'adamwRank1',
  companded: 'adamwCompanded',
};

function tablesOf(plan: Plan, state: OptimizerStepSpec['state']) {
  if (state === 'f32' || state === 'companded') return {};
  const bits = state === 'block8' ? 8 : 4;
  return {
    mTable: tableConstant(plan, 'dynamic-signed', bits),
    vTable: tableConstant(plan, bits === 8 ? 'dynamic-unsigned' : 'linear-nonzero', bits),
  };
}

export function optimizerStep(plan: Plan, { shape, grad, state }: OptimizerStepSpec): void {
  const length = elementCount(shape);
  const cols = shape.at(-1) ?? 1;
  const slots = shape.reduce((sum, size) => sum + size, 0);
  const args = {
    ...tablesOf(plan, state),
    length,
    gradIsBf16: grad === 'bf16',
    axes: shape.length,
    cols,
    firstColSlot: slots - cols,
  };
  if (state !== 'rank1') return plan.launch(kernels[state], octets(length), args);

  // Both passes decode with the old maxima, so the new ones are kept apart until the end.
  const newMaxima = plan.clear(plan.scratch(4 * slots), 4 * slots);
  const rank1 = { ...args, newMaxima, shape: plan.constant(Uint32Array.from(shape)) };
  const warps = Math.ceil(length / cols / 32) * Math.ceil(cols / 128);
  plan.launch('measureRank1', { threads: 32 * warps }, rank1);
  plan.launch(kernels.rank1, octets(length), rank1);
  plan.copy(new Place('vScales'), newMaxima, 4 * slots);
}
