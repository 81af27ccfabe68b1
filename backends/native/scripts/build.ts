// Builds the addon. With no options it goes where the backend looks for it.
//   --out FILE       write it there instead; LOWBIT_NATIVE_ADDON=FILE makes the backend load it
//   --only FEATURES  only these features of the kernel crate, such as gemm,avx2-only
//   --model          run AVX-512 and AVX-VNNI on scalar models, for tests
//   --arm64          cross-compile for Linux on arm64
import { parseArgs } from 'node:util';
import { arm64Environment, arm64Target } from '../../cpu-kernels/scripts/source-toolchain.ts';
import { buildAddon } from '../src/build.ts';

const [text, flag] = [{ type: 'string' }, { type: 'boolean' }] as const;
const { out, only, model, arm64 } = parseArgs({
  options: { out: text, only: text, model: flag, arm64: flag },
}).values;
if ((only || model || arm64) && !out) throw new Error('--only, --model and --arm64 need --out');

const features = [...(only?.split(',') ?? []), ...(model ? ['model'] : [])];
const cargoArguments = [
  ...(only ? ['--no-default-features'] : []),
  ...features.map((feature) => `--features=lowbit-cpu-kernels/${feature}`),
  ...(arm64 ? ['-Zbuild-std=std,panic_unwind'] : []),
];
const cross = arm64 ? { target: arm64Target, env: arm64Environment() } : {};
console.log(await buildAddon({ out, cargoArguments, ...cross }));
