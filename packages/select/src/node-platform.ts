import type { Backend } from '@lowbit/core';
import { cacheDirectory, keepExternal } from '@lowbit/core/environment';
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { machineKey } from './machine-key.ts';
import type { SelectionRecord, Verdict } from './record.ts';
import { type Platform, probeLimitMs } from './selector.ts';

/** One file for each key, so that machines and installs that share a home do not evict each other. */
function cachePath(folder: string, key: unknown, extension: string): string {
  const hash = process
    .getBuiltinModule('node:crypto')
    .createHash('sha256')
    .update(JSON.stringify(key));
  return join(cacheDirectory(), folder, `${hash.digest('hex').slice(0, 16)}.${extension}`);
}

const recordPath = (key: SelectionRecord['key']) => cachePath('selection', key, 'json');

const told = new Set<string>();

/** Once for each install. If the cache cannot be written, once for each process. */
function tellOnce(line: string): void {
  const path = cachePath('notices', [import.meta.url, line], 'txt');
  if (told.has(path) || existsSync(path)) return;
  told.add(path);
  console.error(line);
  try {
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(path, `${line}\n`);
  } catch {
    // The next process says it again.
  }
}

export function nodePlatform(
  backends: Readonly<Record<string, Backend>>,
  childScript: URL,
  limitMs = probeLimitMs,
): Platform {
  return {
    backends,
    override: () => process.env.LOWBIT_BACKEND,
    key: machineKey,
    tellOnce,
    load: (key) => readFileSync(recordPath(key), 'utf8'),
    async save(key, text) {
      const { writeFileAtomic } = await import('@lowbit/io/files');
      await writeFileAtomic(recordPath(key), text);
    },
    async probeAll(names, options) {
      const { probeInChild } = await import('./probe-in-child.ts');
      const verdicts: Verdict[] = [];
      // The sources have no script either, until they are built.
      const isBundled = !existsSync(childScript) && !import.meta.url.endsWith('.ts');
      const reason = `its files were not found: ${keepExternal}`;
      // One at a time, or they would time each other.
      for (const backend of names) {
        verdicts.push(
          isBundled
            ? { backend, status: 'unavailable', reason }
            : await probeInChild(childScript, backend, limitMs),
        );
      }
      const wasm = names.indexOf('wasm');
      if (wasm >= 0 && (isBundled || verdicts[wasm].status === 'crashed')) {
        // Perhaps no child can start, as in a sandbox. WASM cannot crash this process, so try here.
        const { probe } = await import('./probe.ts');
        verdicts[wasm] = await probe(backends.wasm, options);
      }
      return verdicts;
    },
  };
}
