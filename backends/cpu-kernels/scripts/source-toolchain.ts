// Other targets are built with a standard library compiled on the spot: shared memory needs one with
// atomics, which no toolchain ships. So any Rust with its sources serves, and no target is installed.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import {
  askRustc,
  executableSuffix,
  findSourceToolchain,
  foldersWith,
  type Toolchain,
} from '../src/rust-toolchain.ts';

/** Debian's Rust has no linker of its own for WebAssembly. */
export function wasmLinker(rustc: string): string {
  const ownTools = join(askRustc(rustc, 'target-libdir'), '..', 'bin');
  if (existsSync(join(ownTools, `rust-lld${executableSuffix}`))) return 'rust-lld';
  const found = ['wasm-ld-22', 'wasm-ld'].find((name) => foldersWith(name).length > 0);
  if (!found) throw new Error('no WebAssembly linker was found: install lld');
  return found;
}

export function sourceToolchain(): Toolchain {
  const found = findSourceToolchain();
  if (!found) throw new Error('no Rust with its sources was found: rustup component add rust-src');
  return found;
}

export const arm64Target = 'aarch64-unknown-linux-gnu';

export function arm64Environment(): NodeJS.ProcessEnv {
  const linker = { CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER: 'aarch64-linux-gnu-gcc' };
  return { ...sourceToolchain().env, ...linker };
}
