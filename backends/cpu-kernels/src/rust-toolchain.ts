// Finding a Rust that can build for another target. For Node only.
import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { delimiter, join } from 'node:path';

export const executableSuffix = process.platform === 'win32' ? '.exe' : '';

/** `cargo install` puts wasm-pack in cargo's folder, which only rustup adds to the PATH. */
function searchPath(): string[] {
  const cargoTools = join(process.env.CARGO_HOME ?? join(homedir(), '.cargo'), 'bin');
  return [...(process.env.PATH ?? '').split(delimiter), cargoTools];
}

export function foldersWith(program: string): string[] {
  return searchPath().filter((folder) => existsSync(join(folder, program + executableSuffix)));
}

/** What `rustc --print` says, or nothing if it does not run. */
export function askRustc(rustc: string, ...question: string[]): string {
  const { status, stdout } = spawnSync(rustc, ['--print', ...question], { encoding: 'utf8' });
  return status === 0 ? stdout.trim() : '';
}

export interface Toolchain {
  rustc: string;
  env: NodeJS.ProcessEnv;
}

/** The first Rust on the PATH that can rebuild its standard library, and settings that use it. */
export function findSourceToolchain(): Toolchain | undefined {
  const folder = foldersWith('rustc').find((candidate) => {
    const sysroot = askRustc(join(candidate, 'rustc'), 'sysroot');
    return existsSync(join(sysroot, 'lib/rustlib/src/rust/library/Cargo.lock'));
  });
  if (!folder) return undefined;
  const PATH = [folder, ...searchPath()].join(delimiter);
  return { rustc: join(folder, 'rustc'), env: { ...process.env, PATH, RUSTC_BOOTSTRAP: '1' } };
}
