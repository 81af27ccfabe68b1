import type { Sweep } from '@lowbit/benchmarks/plan';
import { badInput } from '@lowbit/core';

/** Reads `KEY=V[,V]` settings with spaces or commas between them. As in `--set`, a repeated key gains values. */
export function sweepOf(text: string): Sweep {
  const sweep = new Map<string, string[]>();
  const spaced = text.replace(/[,;](?=\s*[^\s=,;]+\s*=)/g, ' ');
  for (const setting of spaced.replace(/\s*([=,])\s*/g, '$1').match(/\S+/g) ?? []) {
    const [, key, values] = /^([^=,]+)=([^=,]+(?:,[^=,]+)*)$/.exec(setting) ?? [];
    if (!key) throw badInput(`a parameter is written like m=256 or m=256,512, not ${setting}`);
    sweep.set(key, [...new Set([...(sweep.get(key) ?? []), ...values.split(',')])]);
  }
  return Object.fromEntries(sweep);
}
