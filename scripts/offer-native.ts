// Before `npm start` measures anything: builds the native backend if it can, or says in one line
// what is missed without it. It never fails.
import { messageOf } from '@lowbit/core';
import { buildAddon } from '@lowbit/native/build';
import { findCurrentAddon } from '@lowbit/native/locations';
import { spawnSync } from 'node:child_process';

const missed = 'Going on without the native backend, which is about 6 times as fast as wasm';

if (!findCurrentAddon()) {
  if (spawnSync('cargo', ['--version']).error) {
    console.error(`${missed}: install Rust from https://rustup.rs, and npm start will build it.`);
  } else {
    console.error('Building the native backend with Rust; this happens once.');
    await buildAddon({ quiet: true }).catch((error) =>
      console.error(`${missed}: ${messageOf(error)}. "npm run build:native" shows more.`),
    );
  }
}
