// Installs the dependencies if the lock file has changed since the last time, so that `npm start`
// and `npm test` work on a fresh clone. It runs before anything is installed: plain Node only.
import { spawnSync } from 'node:child_process';
import { existsSync, statSync } from 'node:fs';

const root = new URL('..', import.meta.url);
const installed = new URL('node_modules/.package-lock.json', root);
const lock = new URL('package-lock.json', root);

if (!existsSync(installed) || statSync(installed).mtimeMs + 5000 < statSync(lock).mtimeMs) {
  console.error('Installing dependencies');
  const { status } = spawnSync('npm ci --ignore-scripts --include=dev --loglevel=error', {
    cwd: root,
    shell: true,
    stdio: ['ignore', process.stderr, process.stderr],
  });
  process.exitCode = status ?? 1;
}
