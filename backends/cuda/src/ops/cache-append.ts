import type { CacheAppendSpec } from '@lowbit/core';
import type { Plan } from '../plan.ts';
import { halfFields } from './convert.ts';

export function cacheAppend(plan: Plan, spec: CacheAppendSpec): void {
  const rows = spec.heads * spec.tokens;
  const args = { ...spec, ...halfFields, rows, hasHalves: spec.valueType === 'f16' };
  plan.launch('cacheAppend', { threads: 32 * rows }, args);
}
