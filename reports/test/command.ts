import { spawnSync, type SpawnSyncOptions } from 'node:child_process';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { onTestFinished } from 'vitest';

export const root = fileURLToPath(new URL('../..', import.meta.url));
export const cli = join(root, 'dist', 'lib', 'cli.js');

/** A folder that lasts for one test, holding these files. An object is written as JSON. */
export function folderWith(files: Record<string, string | Uint8Array | object> = {}): string {
  const folder = mkdtempSync(join(tmpdir(), 'lowbit test '));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    const isRaw = typeof content === 'string' || content instanceof Uint8Array;
    writeFileSync(join(folder, name), isRaw ? content : JSON.stringify(content));
  }
  return folder;
}

export function lowbit(cwd: string, args: string[], options: SpawnSyncOptions = {}) {
  const env = { ...process.env, GITHUB_STEP_SUMMARY: undefined, ...options.env };
  return spawnSync(process.execPath, [cli, ...args], { ...options, cwd, env, encoding: 'utf8' });
}
