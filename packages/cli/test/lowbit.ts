// Runs the built executable in a folder of its own.
import type { Results } from '@lowbit/reports';
import { execFile } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { afterAll } from 'vitest';

export const inRepository = (path: string) =>
  fileURLToPath(new URL(`../../../${path}`, import.meta.url));
export const mocks = { LOWBIT_CONFIG: inRepository('packages/cli/test/mocks.config.mjs') };

export function workspace() {
  const folder = mkdtempSync(join(tmpdir(), 'lowbit-cli-'));
  afterAll(() => rmSync(folder, { recursive: true }));

  function lowbit(words: string | string[], variables: Record<string, string> = {}) {
    const args = typeof words === 'string' ? words.split(' ') : words;
    const env = { ...process.env, LOWBIT_PROCESSES: '1', ...variables };
    const child = execFile(process.execPath, [inRepository('dist/lib/cli.js'), ...args], {
      cwd: folder,
      env,
    });
    const output = { stdout: '', stderr: '' };
    for (const name of ['stdout', 'stderr'] as const)
      child[name]?.on('data', (text) => (output[name] += text));
    const ended = new Promise<typeof output & { code: number | null }>((resolve) =>
      child.on('close', (code) => resolve({ code, ...output })),
    );
    return Object.assign(ended, { child });
  }

  const resultsIn = (out: string) =>
    JSON.parse(readFileSync(join(folder, out, 'results.json'), 'utf8')) as Results;
  return { folder, lowbit, resultsIn };
}
