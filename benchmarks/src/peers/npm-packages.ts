// Peers from npm are no dependencies of lowbit. A checkout installs them into benchmarks/peers when
// they are first wanted; an installed package finds them in the user's project.
import { LowbitError, messageOf } from '@lowbit/core';
import { execFile } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { promisify } from 'node:util';
import type { TargetOptions } from '../backend-targets.ts';
import { packageRoot } from '../locations.ts';

const folder = join(packageRoot, 'benchmarks', 'peers');
const lockPath = join(folder, 'package-lock.json');

/** onnxruntime-node's install script only fetches GPU libraries. */
const install = 'ci --ignore-scripts';

interface Lock {
  packages: Record<string, { version?: string } | undefined>;
}

/** npm writes its own record of what it installed last of all, so a broken-off install has none. */
function isInstalled(): boolean {
  const recordPath = join(folder, 'node_modules', '.package-lock.json');
  if (!existsSync(recordPath)) return false;
  const [wanted, installed] = [lockPath, recordPath].map(
    (path) => (JSON.parse(readFileSync(path, 'utf8')) as Lock).packages,
  );
  return Object.entries(wanted).every(
    ([path, entry]) => path === '' || installed[path]?.version === entry?.version,
  );
}

/** npm waits minutes for a registry that does not answer. */
const probeLimitMs = 10_000;

/** On Windows npm is a script, which only a shell starts. */
function npm(words: string, signal?: AbortSignal) {
  const options = { cwd: folder, shell: process.platform === 'win32', signal };
  return promisify(execFile)('npm', words.split(' '), { ...options, killSignal: 'SIGKILL' });
}

function registryAnswers(signal?: AbortSignal): Promise<boolean> {
  const limit = AbortSignal.any([AbortSignal.timeout(probeLimitMs), ...(signal ? [signal] : [])]);
  return npm('view onnx-proto name --fetch-retries=0 --prefer-online', limit).then(
    () => true,
    () => false,
  );
}

function causeOf(error: unknown, online: boolean): string {
  if ((error as NodeJS.ErrnoException).code === 'ENOENT') return 'there is no npm on PATH';
  return online ? messageOf(error).split('\n').slice(0, 3).join(' ') : 'npm reaches no registry';
}

/** Never rejects: a failure leaves each peer's rows to say what to do. */
export async function installPeers({ onNote, signal }: TargetOptions): Promise<void> {
  if (!existsSync(lockPath) || isInstalled()) return;
  onNote?.(`Installing the peers from npm into ${folder}; this happens once.`);
  const online = await registryAnswers(signal);
  try {
    // With no registry, npm's cache may still hold them all.
    await npm(`${install} ${online ? '--fetch-retries=0' : '--offline'}`, signal);
  } catch (error) {
    if (!signal?.aborted) onNote?.(`They were not installed: ${causeOf(error, online)}.`);
  }
}

/** A `require` that finds all of `packages`. */
export function peerRequire(...packages: string[]): NodeJS.Require {
  const found = [folder, process.cwd()]
    .map((base) => createRequire(join(base, 'package.json')))
    .find((require) =>
      packages.every((name) =>
        require.resolve.paths(name)?.some((path) => existsSync(join(path, name))),
      ),
    );
  if (found) return found;
  const command = existsSync(lockPath)
    ? `npm ${install} in benchmarks/peers`
    : `npm install --no-save --ignore-scripts ${packages.join(' ')}`;
  throw new LowbitError('unavailable', `not installed; run ${command}`);
}
