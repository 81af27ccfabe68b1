import type { AttentionForwardSpec, AttentionSpec } from '@lowbit/core';
import type { Plan } from '../plan.ts';
import { decodeAttention } from './decode-attention.ts';
import { floatAttention } from './float-attention.ts';
import { sageAttention } from './sage-attention.ts';

export function attention(plan: Plan, spec: AttentionSpec | AttentionForwardSpec): void {
  if (decodeAttention(plan, spec)) return;
  if (spec.precision === 'f32') floatAttention(plan, spec);
  else sageAttention(plan, spec);
}
