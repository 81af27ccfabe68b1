// Runs when the package is packed or installed from git. It adds this machine's native addon where
// Rust is installed; without Rust the package still works, on WASM.
import { messageOf } from '@lowbit/core';
import { buildAddon } from '@lowbit/native/build';
import { findCurrentAddon } from '@lowbit/native/locations';
import { spawnSync } from 'node:child_process';
import { copyFileSync, mkdirSync, realpathSync } from 'node:fs';
import { basename, join } from 'node:path';
import { root } from './projects.ts';

// For a git dependency, npm runs this twice: hidden, as it installs the clone's own dependencies,
// and then as it packs the clone. Only the second run builds.
const { _PACOTE_NO_PREPARE_: gitInstalls, INIT_CWD: startedIn } = process.env;
if (gitInstalls && startedIn && realpathSync(startedIn) === realpathSync(root)) process.exit(0);

const say = (line: string) => console.error(`lowbit: ${line}`);

function compileAddon(): Promise<string> {
  if (!spawnSync('cargo', ['--version']).error) {
    say('compiling the native backend with Rust, which takes a few minutes.');
  }
  return buildAddon({ quiet: true });
}

say('building the JavaScript.');
await import('./build.ts');
say('building the type declarations.');
await import('./build-types.ts');

try {
  const addon = findCurrentAddon() ?? (await compileAddon());
  const folder = join(root, 'dist/assets/native');
  mkdirSync(folder, { recursive: true });
  copyFileSync(addon, join(folder, basename(addon)));
} catch (error) {
  say(`${messageOf(error)}. WASM will serve until you run "npx lowbit build".`);
}
