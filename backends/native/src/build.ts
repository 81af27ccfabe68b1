import { LowbitError, messageOf } from '@lowbit/core';
import { hashSources } from '@lowbit/cpu-kernels';
import { spawn, type StdioOptions } from 'node:child_process';
import { once } from 'node:events';
import { accessSync, constants, mkdirSync, readFileSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { writeFileAtomic } from '@lowbit/io/files';
import { addonName, buildFolders, findCrate } from './locations.ts';

export interface BuildOptions {
  /** The file to write, in place of the one that the backend looks for. */
  out?: string;
  /** A Rust target triple, to build for another machine. */
  target?: string;
  cargoArguments?: readonly string[];
  env?: NodeJS.ProcessEnv;
  /** Hides cargo's output. A failure then quotes its first error. */
  quiet?: boolean;
}

export const failure = (reason: string) =>
  new LowbitError('unavailable', `the native addon could not be built: ${reason}`);

function isWritable(folder: string): boolean {
  try {
    mkdirSync(folder, { recursive: true });
    accessSync(folder, constants.W_OK);
    return true;
  } catch {
    return false;
  }
}

function libraryName(target: string): string {
  if (/win32|windows/.test(target)) return 'lowbit_native.dll';
  return `liblowbit_native.${target.includes('darwin') ? 'dylib' : 'so'}`;
}

async function cargo(args: string[], cwd: string, env: NodeJS.ProcessEnv, quiet: boolean) {
  const stdio: StdioOptions = quiet ? ['ignore', 'ignore', 'pipe'] : ['ignore', 2, 2];
  const child = spawn('cargo', [...args, ...(quiet ? ['--color=never'] : [])], { cwd, env, stdio });
  let output = '';
  child.stderr?.setEncoding('utf8').on('data', (text: string) => (output += text));
  const [status] = await once(child, 'close').catch((error: NodeJS.ErrnoException) => {
    throw failure(
      error.code === 'ENOENT'
        ? 'cargo was not found; install Rust 1.89 or later from https://rustup.rs'
        : messageOf(error),
    );
  });
  if (status === 0) return;
  if (!quiet) throw failure('cargo failed, and its output above says why');
  const error = /^error\S*: (.*?)[.:]?$/m.exec(output)?.[1];
  throw failure(error ? `cargo says "${error}"` : 'cargo failed');
}

/** The crate, and the first folder for its builds that can be written. */
export function prepareBuild(out?: string): { crate: string; folder: string } {
  const crate = findCrate();
  if (!crate) throw failure('its Rust sources are missing; install lowbit again');
  const folders = out ? [dirname(resolve(out))] : buildFolders(crate);
  const folder = folders.find(isWritable);
  if (!folder) throw failure(`cannot write to ${folders.join(' or ')}`);
  return { crate, folder };
}

export async function buildAddon(options: BuildOptions = {}): Promise<string> {
  const { target, cargoArguments = [], env = process.env, quiet = false } = options;
  const { crate, folder } = prepareBuild(options.out);
  const out = resolve(options.out ?? join(folder, addonName));
  // Cargo gives every build's library the same name, so builds must not share a folder.
  const artifacts = join(folder, 'target', basename(out, '.node'));
  await cargo(
    [
      ...['build', '--release', '--locked', '--target-dir', artifacts],
      ...(target ? ['--target', target] : []),
      ...cargoArguments,
    ],
    crate,
    { ...env, LOWBIT_SOURCE_HASH: hashSources(crate) },
    quiet,
  );
  const library = join(artifacts, target ?? '', 'release', libraryName(target ?? process.platform));
  await writeFileAtomic(out, readFileSync(library));
  return out;
}
