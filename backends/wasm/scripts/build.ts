// Builds the WebAssembly modules with wasm-pack. With no options it replaces the committed ones.
//   --out DIR        write them there instead; LOWBIT_WASM_MODULES=DIR makes the backend load them
//   --variant NAME   only simd128 or relaxed-simd
//   --only FAMILIES  only these kernel families, such as gemm,stream
import { execFileSync } from 'node:child_process';
import { copyFileSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { assets, crate, hashFile, variants, wasmSourceHash } from './sources.ts';
import { cargoArguments, wasmEnvironment } from './toolchain.ts';

const text = { type: 'string' } as const;
const { out, variant, only } = parseArgs({
  options: { out: text, variant: text, only: text },
}).values;
if (variant && !variants.includes(variant)) throw new Error(`variants: ${variants.join(', ')}`);
if ((variant || only) && !out) throw new Error('a partial build needs --out');

const destination = out ?? assets;
const packed = join(crate, 'target', 'pkg');
const features = only?.split(',').map((family) => `--features=lowbit-cpu-kernels/${family}`);
const hash = wasmSourceHash();
const env = wasmEnvironment();

mkdirSync(destination, { recursive: true });
for (const name of variant ? [variant] : variants) {
  execFileSync(
    'wasm-pack',
    [
      ...['--log-level=warn', 'build', '--mode=force', '--target=web', `--out-dir=${packed}`],
      ...['--no-opt', '--no-pack', '--no-typescript', crate, '--', '--locked'],
      ...cargoArguments(name === 'relaxed-simd'),
      ...(features ? ['--no-default-features', ...features] : []),
    ],
    { env, stdio: 'inherit' },
  );
  copyFileSync(join(packed, 'lowbit_wasm_bg.wasm'), join(destination, `${name}.wasm`));
}
if (!variant && !only) writeFileSync(join(destination, hashFile), `${hash}\n`);
