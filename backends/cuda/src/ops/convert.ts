import type { ConvertSpec, MergeSpec, SplitSpec } from '@lowbit/core';
import { octets, type Plan } from '../plan.ts';

export function convert(plan: Plan, { length, from, to }: ConvertSpec): void {
  const isBf16 = from === 'bf16' || to === 'bf16';
  plan.launch(from === 'f32' ? 'narrow' : 'widen', octets(length), { length, isBf16 });
}

export function split(plan: Plan, spec: SplitSpec): void {
  plan.launch('split', octets(spec.length), spec);
}

export function merge(plan: Plan, spec: MergeSpec): void {
  plan.launch('merge', octets(spec.length), spec);
}
