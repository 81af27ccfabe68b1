// Builds the addon for another Linux machine.
import { hashSources } from '@lowbit/cpu-kernels';
import { askRustc, findSourceToolchain } from '@lowbit/cpu-kernels/rust-toolchain';
import { writeFileAtomic } from '@lowbit/io/files';
import { existsSync, readFileSync } from 'node:fs';
import { chmod } from 'node:fs/promises';
import { join } from 'node:path';
import { buildAddon, failure, prepareBuild } from './build.ts';

/** The target's own standard library if it is installed, or else one compiled on the spot. */
function toolchainFor(target: string) {
  const library = askRustc('rustc', 'target-libdir', '--target', target);
  if (existsSync(library)) return { env: process.env, cargoArguments: [] };
  if (!library) throw failure('Rust was not found; install it from https://rustup.rs');
  const fromSource = findSourceToolchain();
  if (!fromSource) throw failure(`Rust lacks that target; run "rustup target add ${target}"`);
  return { env: fromSource.env, cargoArguments: ['-Zbuild-std=std,panic_unwind'] };
}

/** Throws, with what to install, unless Rust can build for the target. */
export function checkRust(target: string): void {
  toolchainFor(target);
}

const quoted = (word: string) => `'${word.replaceAll("'", `'\\''`)}'`;

/**
 * Cargo takes a linker's name but no arguments. Zig refuses the flag for a fault of the Cortex-A53,
 * on which the addon does not run anyway.
 */
const linkerScript = (command: readonly string[]) => `#!/bin/sh
for argument do
  shift
  [ "$argument" = -Wl,--fix-cortex-a53-843419 ] || set -- "$@" "$argument"
done
exec ${command.map(quoted).join(' ')} "$@"
`;

export interface CrossBuild {
  /** Builds of one name share what cargo has compiled. */
  name: string;
  /** A Rust target triple. */
  target: string;
  /** The command line of a C compiler for that target. */
  linker: readonly string[];
}

export async function crossBuildAddon({ name, target, linker }: CrossBuild): Promise<string> {
  const { crate, folder } = prepareBuild();
  const [out, script] = [`${name}.node`, `${name}-cc`].map((file) => join(folder, 'cross', file));
  // Cargo goes by the files' times, which a change of branch moves.
  if (existsSync(out) && readFileSync(out).includes(hashSources(crate))) return out;
  const { env, cargoArguments } = toolchainFor(target);
  await writeFileAtomic(script, linkerScript(linker));
  await chmod(script, 0o755);
  const setting = `CARGO_TARGET_${target.toUpperCase().replaceAll('-', '_')}_LINKER`;
  return buildAddon({
    out,
    target,
    cargoArguments,
    // The user's flags, such as target-cpu=native, are meant for this machine.
    env: { ...env, [setting]: script, CARGO_ENCODED_RUSTFLAGS: '' },
    quiet: true,
  });
}
