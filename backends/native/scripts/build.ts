// Builds the addon. With no options it goes where the backend looks for it.
//   --out FILE       write it there instead; LOWBIT_NATIVE_ADDON=FILE makes the backend load it
//   --only FEATURES  only these features of the kernel crate, such as gemm,avx2-only
//   --model          run AVX-512 and AVX-VNNI on scalar models, for tests
import { mkdirSync } from 'node:fs';
import { dirname } from 'node:path';
import { parseArgs } from 'node:util';
import { buildAddon } from '../src/build.ts';

const { out, only, model } = parseArgs({
  options: { out: { type: 'string' }, only: { type: 'string' }, model: { type: 'boolean' } },
}).values;
if ((only || model) && !out) throw new Error('a partial or modelled build needs --out');
if (out) mkdirSync(dirname(out), { recursive: true });

const features = [...(only?.split(',') ?? []), ...(model ? ['model'] : [])];
const cargoArguments = [
  ...(only ? ['--no-default-features'] : []),
  ...features.map((feature) => `--features=lowbit-cpu-kernels/${feature}`),
];
console.log(await buildAddon({ out, cargoArguments }));
