import { LowbitError, messageOf } from '@lowbit/core';
import { hashSources } from '@lowbit/cpu-kernels';
import { spawn } from 'node:child_process';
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
}

const failure = (reason: string) =>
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

async function cargo(args: string[], cwd: string, env: NodeJS.ProcessEnv): Promise<void> {
  const child = spawn('cargo', args, { cwd, env, stdio: ['ignore', 2, 2] });
  const [status] = await once(child, 'close').catch((error: NodeJS.ErrnoException) => {
    throw failure(
      error.code === 'ENOENT'
        ? 'cargo was not found; install Rust 1.89 or later from https://rustup.rs'
        : messageOf(error),
    );
  });
  if (status !== 0) throw failure('cargo failed, and its output above says why');
}

export async function buildAddon(options: BuildOptions = {}): Promise<string> {
  const { target, cargoArguments = [], env = process.env } = options;
  const crate = findCrate();
  if (!crate) throw failure('its Rust sources are missing; install lowbit again');
  const folders = options.out ? [dirname(resolve(options.out))] : buildFolders(crate);
  const folder = folders.find(isWritable);
  if (!folder) throw failure(`cannot write to ${folders.join(' or ')}`);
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
  );
  const library = join(artifacts, target ?? '', 'release', libraryName(target ?? process.platform));
  await writeFileAtomic(out, readFileSync(library));
  return out;
}
