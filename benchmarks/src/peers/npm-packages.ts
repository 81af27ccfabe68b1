// Peers from npm are no dependencies of lowbit. A checkout installs them into benchmarks/peers when
// they are first wanted; an installed package finds them in the user's project.
import { LowbitError, messageOf } from '@lowbit/core';
import { exec } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { packageRoot } from '../locations.ts';

const folder = join(packageRoot, 'benchmarks', 'peers');
const lockPath = join(folder, 'package-lock.json');

/** onnxruntime-node's install script only fetches GPU libraries. */
const installCommand = 'npm ci --ignore-scripts';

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

/** A failure leaves each peer's rows to say what to do. */
export async function installPeers(onNote?: (note: string) => void): Promise<void> {
  if (!existsSync(lockPath) || isInstalled()) return;
  onNote?.(`Installing the peers from npm into ${folder}; this happens once.`);
  try {
    await promisify(exec)(installCommand, { cwd: folder });
  } catch (error) {
    onNote?.(`That failed: ${messageOf(error).split('\n').slice(0, 3).join(' ')}`);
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
    ? `${installCommand} in benchmarks/peers`
    : `npm install --no-save --ignore-scripts ${packages.join(' ')}`;
  throw new LowbitError('unavailable', `not installed; run ${command}`);
}
