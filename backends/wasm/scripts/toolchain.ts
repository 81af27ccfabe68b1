import { sourceToolchain, wasmLinker } from '../../cpu-kernels/scripts/source-toolchain.ts';

const linkerFlags = [
  '--shared-memory',
  '--import-memory',
  '--max-memory=4294967296',
  ...['__wasm_init_tls', '__tls_size', '__tls_align', '__tls_base', '__heap_base'].map(
    (symbol) => `--export=${symbol}`,
  ),
];

export function wasmEnvironment(): NodeJS.ProcessEnv {
  const { rustc, env } = sourceToolchain();
  const flags = [
    `-Clinker=${wasmLinker(rustc)}`,
    '-Ctarget-feature=+simd128,+atomics,+bulk-memory',
    ...linkerFlags.map((flag) => `-Clink-arg=${flag}`),
  ];
  return { ...env, RUSTFLAGS: flags.join(' ') };
}

/** Only the kernels get relaxed SIMD, so both modules share one build of the standard library. */
export function cargoArguments(relaxed: boolean): string[] {
  const kernelFlags = JSON.stringify(relaxed ? ['-Ctarget-feature=+relaxed-simd'] : []);
  return [
    '-Zbuild-std=std,panic_abort',
    '-Zprofile-rustflags',
    '-Ztrim-paths',
    '--config=profile.release.trim-paths="all"',
    `--config=profile.release.package.lowbit-cpu-kernels.rustflags=${kernelFlags}`,
  ];
}
