import type { Backend } from '@lowbit/core';
import { packageVersion } from '@lowbit/core/environment';
import type { Verdict } from './record.ts';
import { type Platform, probeLimitMs } from './selector.ts';

const storageKey = 'lowbit.selection';

/** A browser keeps a GPU's faults in another process already, so only a hang needs guarding. */
async function withinLimit<T>(work: Promise<T>, late: T): Promise<T> {
  let timer: ReturnType<typeof setTimeout> | undefined;
  const limit = new Promise<T>(
    (resolve) => (timer = setTimeout(() => resolve(late), probeLimitMs)),
  );
  return Promise.race([work, limit]).finally(() => clearTimeout(timer));
}

async function adapterName(): Promise<string> {
  const adapter = await navigator.gpu?.requestAdapter({ powerPreference: 'high-performance' });
  const { vendor, architecture, device, description } = adapter?.info ?? {};
  return [vendor, architecture, device, description].join(' ');
}

export function browserPlatform(backends: Readonly<Record<string, Backend>>): Platform {
  return {
    backends,
    override: () => undefined,
    key: async () => ({
      lowbit: packageVersion,
      runtime: navigator.userAgent,
      cpu: `x${navigator.hardwareConcurrency}${globalThis.crossOriginIsolated ? ' shared memory' : ''}`,
      gpus: await withinLimit(adapterName(), '').catch(() => ''),
    }),
    load: () => localStorage.getItem(storageKey) ?? '',
    save: (_, text) => localStorage.setItem(storageKey, text),
    async probeAll(names, options) {
      const { probe } = await import('./probe.ts');
      const verdicts: Verdict[] = [];
      for (const backend of names) {
        const late: Verdict = {
          backend,
          status: 'timed-out',
          reason: `no answer in ${probeLimitMs / 1000} s`,
        };
        verdicts.push(await withinLimit(probe(backends[backend], options), late));
      }
      return verdicts;
    },
  };
}
