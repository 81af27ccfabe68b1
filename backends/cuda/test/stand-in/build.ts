// Builds the stand-in driver and the addon, and gives the environment that makes lowbit use them.
import { execFileSync } from 'node:child_process';
import { cpSync, existsSync, readdirSync, readFileSync } from 'node:fs';
import { cpus } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { buildFolder, checkedAddon, nvidiaIncludes, strictWarnings } from '../../scripts/tools.ts';
import { compileLibrary } from '../../src/build.ts';
import { hashOf } from '../../src/files.ts';

const sources = fileURLToPath(new URL('.', import.meta.url));

export const canBuildStandIn = nvidiaIncludes.every((folder) => existsSync(folder));

export async function buildStandInLibrary(compiler = 'g++'): Promise<string> {
  const texts = readdirSync(sources).map((name) => readFileSync(join(sources, name), 'utf8'));
  // The kernels are built beside the library, for this very processor.
  const hash = hashOf(texts, compiler, cpus()[0].model);
  const library = join(buildFolder, `stand-in-${hash}`, 'libstand-in.so');
  if (existsSync(library)) return library;
  for (const header of ['hopper.cuh', 'instructions.cuh', 'machine.h']) {
    cpSync(join(sources, header), join(dirname(library), header));
  }
  await compileLibrary(library, [
    ...[compiler, '-std=c++17', compiler === 'g++' ? '-O1' : '-O0', ...strictWarnings],
    // Fibers switch stacks, which these two protections do not allow.
    ...['-fcf-protection=none', '-U_FORTIFY_SOURCE'],
    ...nvidiaIncludes.flatMap((include) => ['-isystem', include]),
    ...['driver.cc', 'hopper.cc', 'nvrtc.cc', 'scheduler.cc'].map((name) => join(sources, name)),
  ]);
  return library;
}

export async function buildStandIn({ sanitize = false } = {}): Promise<Record<string, string>> {
  const [library, { cache }] = await Promise.all([
    buildStandInLibrary(),
    checkedAddon({ sanitize }),
  ]);
  const environment = {
    LOWBIT_CUDA_DRIVER: library,
    LOWBIT_NVRTC: library,
    LOWBIT_CACHE_DIR: cache,
  };
  if (!sanitize) return environment;
  return {
    ...environment,
    LD_PRELOAD: execFileSync('g++', ['-print-file-name=libasan.so'], { encoding: 'utf8' }).trim(),
    ASAN_OPTIONS: 'detect_leaks=0:detect_stack_use_after_return=0',
  };
}
