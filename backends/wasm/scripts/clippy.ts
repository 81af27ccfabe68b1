// Lints the wasm crate, and the kernels as they are compiled for each module and for arm64.
import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { arm64Environment, arm64Target } from '../../cpu-kernels/scripts/source-toolchain.ts';
import { crate } from './sources.ts';
import { cargoArguments, wasmEnvironment } from './toolchain.ts';

const kernels = join(crate, '..', 'cpu-kernels');
const sharedArtifacts = `--target-dir=${join(crate, 'target')}`;

function clippy(cwd: string, env: NodeJS.ProcessEnv, args: string[]): void {
  const command = ['clippy', '--release', sharedArtifacts, ...args, '--', '-Dwarnings'];
  execFileSync('cargo', command, { cwd, env, stdio: 'inherit' });
}

const wasm32 = (relaxed: boolean) => [
  '--target=wasm32-unknown-unknown',
  ...cargoArguments(relaxed),
];
clippy(crate, wasmEnvironment(), wasm32(false));
clippy(kernels, wasmEnvironment(), wasm32(false));
clippy(kernels, wasmEnvironment(), wasm32(true));
clippy(kernels, arm64Environment(), [`--target=${arm64Target}`, '-Zbuild-std=std,panic_unwind']);
