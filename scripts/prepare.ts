// Runs when the package is packed or installed from git. It adds this machine's native addon where
// Rust is installed; without Rust the package still works, on WASM.
import { messageOf } from '@lowbit/core';
import { buildNative } from '@lowbit/native';
import { copyFileSync, mkdirSync } from 'node:fs';
import { basename, join } from 'node:path';
import { root } from './projects.ts';

await import('./build.ts');
await import('./build-types.ts');

try {
  const addon = await buildNative();
  const folder = join(root, 'dist/assets/native');
  mkdirSync(folder, { recursive: true });
  copyFileSync(addon, join(folder, basename(addon)));
} catch (error) {
  console.error(`lowbit: ${messageOf(error)}. WASM will serve until you run "npx lowbit build".`);
}
