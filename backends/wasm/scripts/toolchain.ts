// Shared memory needs a standard library compiled with atomics, which no toolchain ships. So any
// Rust with its sources serves (rustup's `rust-src`, Debian's `rust-web-src`), and no wasm target.
import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';

const searchPath = (process.env.PATH ?? '').split(delimiter);
const suffix = process.platform === 'win32' ? '.exe' : '';

const linkerFlags = [
  '--shared-memory',
  '--import-memory',
  '--max-memory=4294967296',
  ...['__wasm_init_tls', '__tls_size', '__tls_align', '__tls_base', '__heap_base'].map(
    (symbol) => `--export=${symbol}`,
  ),
];

function foldersWith(program: string): string[] {
  return searchPath.filter((folder) => existsSync(join(folder, program + suffix)));
}

function ask(rustc: string, question: string): string {
  return spawnSync(rustc, ['--print', question], { encoding: 'utf8' }).stdout.trim();
}

/** Debian's Rust has no linker of its own for WebAssembly. */
function linker(rustc: string): string {
  const ownTools = join(ask(rustc, 'target-libdir'), '..', 'bin');
  if (existsSync(join(ownTools, `rust-lld${suffix}`))) return 'rust-lld';
  const found = ['wasm-ld-22', 'wasm-ld'].find((name) => foldersWith(name).length > 0);
  if (!found) throw new Error('no WebAssembly linker was found: install lld');
  return found;
}

/** The first Rust on the PATH that can rebuild its standard library, and settings that use it. */
export function sourceToolchain(): { rustc: string; env: NodeJS.ProcessEnv } {
  const folder = foldersWith('rustc').find((candidate) => {
    const sysroot = ask(join(candidate, 'rustc'), 'sysroot');
    return existsSync(join(sysroot, 'lib/rustlib/src/rust/library/Cargo.lock'));
  });
  if (!folder) throw new Error('no Rust with its sources was found: rustup component add rust-src');
  const rustc = join(folder, 'rustc');
  const PATH = [folder, ...searchPath].join(delimiter);
  return { rustc, env: { ...process.env, PATH, RUSTC_BOOTSTRAP: '1' } };
}

export function wasmEnvironment(): NodeJS.ProcessEnv {
  const { rustc, env } = sourceToolchain();
  const flags = [
    `-Clinker=${linker(rustc)}`,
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
