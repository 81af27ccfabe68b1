import { fileURLToPath } from 'node:url';
import { hashSources } from '../../cpu-kernels/src/source-hash.ts';

export const crate = fileURLToPath(new URL('..', import.meta.url));
export const assets = fileURLToPath(new URL('../assets/wasm', import.meta.url));
export const variants = ['simd128', 'relaxed-simd'];
export const hashFile = 'sources.sha256';

/** Covers all that goes into the modules, compiler flags included. */
export function wasmSourceHash(): string {
  return hashSources(crate, ['scripts/toolchain.ts']);
}
