// Turns a checkout or a git revision into something that can be run.
import { badInput } from '@lowbit/core';
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { configNames } from '../config.ts';
import { packageRoot, workerPath } from '../locations.ts';
import { settings } from '../settings.ts';

export interface Build {
  /** The lowbit that runs. */
  root: string;
  config?: string;
}

/** npm 12 refuses a git dependency, such as lowbit may be, without the flag. Older ones need none. */
export const defaultBuildCommand = 'npm ci --allow-git=all && npm run build --if-present';

/** A relative LOWBIT_CONFIG means each checkout's own copy, where it has one. */
function configOf(checkout: string): string | undefined {
  const named = settings.config();
  const own = (named ? [named] : configNames)
    .map((name) => resolve(checkout, name))
    .find(existsSync);
  return own ?? (named && resolve(named));
}

/** A checkout of lowbit runs itself. Another project runs the lowbit that it has installed, or else this one. */
export function buildIn(checkout: string, name = checkout): Build {
  const config = configOf(checkout);
  const root = [resolve(checkout), resolve(checkout, 'node_modules', 'lowbit')].find((folder) =>
    existsSync(workerPath(folder)),
  );
  if (root) return { root, config };
  const isUnbuiltLowbit = existsSync(join(checkout, 'benchmarks', 'src', 'worker.ts'));
  if (config && !isUnbuiltLowbit) return { root: packageRoot, config };
  throw badInput(
    `${name}: not a built checkout: it has no built lowbit (run npm ci and npm run build there) and no lowbit.config.ts`,
  );
}

function git(args: string[], env?: NodeJS.ProcessEnv, cwd?: string) {
  return spawnSync('git', args, { cwd, encoding: 'utf8', env: { ...process.env, ...env } });
}

/** The commit that a name stands for in the repository around the working directory. */
export function commitOf(revision: string): string | undefined {
  const found = git([
    'rev-parse',
    '--verify',
    '--quiet',
    '--end-of-options',
    `${revision}^{commit}`,
  ]);
  return found.status === 0 ? found.stdout.trim() : undefined;
}

/** Uses an index of its own, so that the repository and its working tree are left as they are. */
function exportCommit(commit: string, folder: string): void {
  const top = git(['rev-parse', '--show-toplevel']).stdout.trim();
  mkdirSync(folder);
  for (const args of [
    ['read-tree', commit],
    ['checkout-index', '--all', `--prefix=${folder}/`],
  ]) {
    const { status, stderr } = git(args, { GIT_INDEX_FILE: `${folder}.index` }, top || undefined);
    if (status !== 0) throw badInput(`cannot check out ${commit}: ${stderr}`);
  }
}

/** Builds a commit in `folder`, which must not exist yet. The build's output goes to standard error. */
export async function buildCommit(
  name: string,
  commit: string,
  folder: string,
  command: string,
  signal?: AbortSignal,
): Promise<Build> {
  exportCommit(commit, folder);
  const builder = spawn(command, { cwd: folder, shell: true, stdio: ['ignore', 2, 2], signal });
  const [code, cause] = (await once(builder, 'exit')) as [number | null, string | null];
  if (code !== 0)
    throw badInput(
      `${name}: the build failed (${cause ?? `exit code ${code}`}); --build sets its command`,
    );
  return buildIn(folder, name);
}
