// Other targets are built with a standard library compiled on the spot: shared memory needs one with
// atomics, which no toolchain ships. So any Rust with its sources serves, and no target is installed.
import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { delimiter, join } from 'node:path';

// `cargo install` puts wasm-pack in cargo's folder, which only rustup adds to the PATH.
const cargoTools = join(process.env.CARGO_HOME ?? join(homedir(), '.cargo'), 'bin');
const searchPath = [...(process.env.PATH ?? '').split(delimiter), cargoTools];
const suffix = process.platform === 'win32' ? '.exe' : '';

function foldersWith(program: string): string[] {
  return searchPath.filter((folder) => existsSync(join(folder, program + suffix)));
}

function ask(rustc: string, question: string): string {
  return spawnSync(rustc, ['--print', question], { encoding: 'utf8' }).stdout.trim();
}

/** Debian's Rust has no linker of its own for WebAssembly. */
export function wasmLinker(rustc: string): string {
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

export const arm64Target = 'aarch64-unknown-linux-gnu';

export function arm64Environment(): NodeJS.ProcessEnv {
  const linker = { CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER: 'aarch64-linux-gnu-gcc' };
  return { ...sourceToolchain().env, ...linker };
}
