// Fails if the committed modules were built from other sources. It needs no Rust.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { assets, hashFile, wasmSourceHash } from './sources.ts';

if (readFileSync(join(assets, hashFile), 'utf8').trim() !== wasmSourceHash()) {
  console.error('backends/wasm/assets is stale: run `npm run build:wasm` and commit the result');
  process.exitCode = 1;
}
