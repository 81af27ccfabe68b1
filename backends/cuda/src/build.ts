import { LowbitError, messageOf } from '@lowbit/core';
import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { addonFileName, addonSourceFolder } from './addon.ts';
import { cacheFolder, createFile } from './files.ts';

/** The flags and the source that any compiler needs for the addon. */
export function addonArguments(): string[] {
  // Not imported, or Turbopack would fail to follow the calls.
  const { resolve } = process.getBuiltinModule('node:module').createRequire(import.meta.url);
  const folderOf = (name: string) => dirname(resolve(`${name}/package.json`));
  return [
    ...['-std=c++17', '-O1', '-fvisibility=hidden', '-DNAPI_VERSION=8', '-DNAPI_CPP_EXCEPTIONS'],
    ...['-isystem', folderOf('node-addon-api')],
    ...['-isystem', join(folderOf('node-api-headers'), 'include')],
    join(addonSourceFolder, 'addon.cc'),
  ];
}

/** Runs a compiler's command line to make a shared library. */
export async function compileLibrary(output: string, [compiler, ...args]: string[]): Promise<void> {
  const link = ['-shared', '-fPIC', '-pthread', '-ldl', '-o'];
  try {
    await createFile(output, (partial) =>
      promisify(execFile)(compiler, [...args, ...link, partial]),
    );
  } catch (error) {
    const { syscall, stderr } = error as { syscall?: string; stderr?: string };
    const reason = syscall?.startsWith('spawn')
      ? `the C++ compiler ${compiler} was not found; install g++, or name another in CXX`
      : (stderr?.split('\n').find((line) => line.includes('error')) ??
        messageOf(error).split('\n')[0]);
    throw new LowbitError('unavailable', `the CUDA addon was not built: ${reason}`, {
      cause: error,
    });
  }
}

/**
 * Compiles the CUDA addon into the user's cache, unless it is there, and gives its path. It needs a
 * C++17 compiler (`CXX`, or `c++`), and neither a CUDA toolkit nor a driver.
 */
export async function buildCuda(): Promise<string> {
  if (process.platform !== 'linux') {
    throw new LowbitError('unavailable', 'the CUDA addon builds on Linux only, WSL 2 included');
  }
  const output = join(cacheFolder(), addonFileName());
  const compiler = (process.env.CXX?.trim() || 'c++').split(/\s+/);
  if (!existsSync(output)) await compileLibrary(output, [...compiler, ...addonArguments()]);
  return output;
}
