import { packageRoot } from '@lowbit/benchmarks/locations';
import { spawnSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';

export function temporaryFolder(): string {
  const folder = mkdtempSync(join(tmpdir(), 'lowbit-browser-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  return folder;
}

/** Runs `lowbit bench --browser` into a new folder. */
export function benchInBrowser(args: string[], env: NodeJS.ProcessEnv = {}) {
  const out = temporaryFolder();
  const command = [join(packageRoot, 'dist/lib/cli.js'), 'bench', '--browser', '--out', out];
  const { status, stderr } = spawnSync(process.execPath, [...command, ...args], {
    encoding: 'utf8',
    env: { ...process.env, LOWBIT_PROCESSES: '1', ...env },
  });
  return { status, stderr, out };
}
