// Selects a backend at install time. Whatever goes wrong, the install succeeds: `auto` then selects
// on first use. In a checkout there is nothing to run until it has been built.
import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

const script = fileURLToPath(new URL('../dist/lib/select-on-install.js', import.meta.url));

if (existsSync(script)) {
  spawnSync(process.execPath, [script], {
    stdio: ['ignore', 'inherit', 'ignore'],
    timeout: 60_000,
  });
}
