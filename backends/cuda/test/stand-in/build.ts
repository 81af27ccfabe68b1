// Builds the stand-in driver and the addon, and gives the environment that makes lowbit use them.
import { execFileSync } from 'node:child_process';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { cpus } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { buildFolder, nvidiaIncludes, strictWarnings } from '../../scripts/tools.ts';
import { addonArguments, compileLibrary } from '../../src/build.ts';
import { addonFileName } from '../../src/addon.ts';
import { hashOf } from '../../src/files.ts';

const sources = fileURLToPath(new URL('.', import.meta.url));

export const canBuildStandIn = nvidiaIncludes.every((folder) => existsSync(folder));

async function compileOnce(output: string, args: string[]): Promise<void> {
  if (!existsSync(output)) await compileLibrary(output, ['g++', ...strictWarnings, ...args]);
}

export async function buildStandIn({ sanitize = false } = {}): Promise<Record<string, string>> {
  const sanitizer = sanitize ? ['-fsanitize=address'] : [];
  const kernelFlags = [
    // Fused multiply-adds, where the processor has them, round as a GPU's do.
    ...['-std=c++17', sanitize ? '-O1' : '-O2', '-march=native', '-fno-math-errno'],
    ...['-fno-strict-aliasing', '-fvisibility=hidden', '-Wno-unknown-pragmas'],
    ...strictWarnings,
    ...sanitizer,
  ];
  const texts = readdirSync(sources).map((name) => readFileSync(join(sources, name), 'utf8'));
  const folder = join(
    buildFolder,
    `stand-in-${hashOf(texts, kernelFlags, sources, cpus()[0].model)}`,
  );
  const library = join(folder, 'libstand-in.so');
  const cache = join(buildFolder, sanitize ? 'sanitized-cache' : 'cache');
  await Promise.all([
    compileOnce(library, [
      // Fibers switch stacks, which these two protections take for an attack.
      ...['-std=c++17', '-O1', '-fcf-protection=none', '-U_FORTIFY_SOURCE'],
      ...nvidiaIncludes.flatMap((include) => ['-isystem', include]),
      `-DKERNEL_FLAGS=${JSON.stringify(kernelFlags.join(' '))}`,
      `-DSTAND_IN_SOURCES=${JSON.stringify(sources)}`,
      ...['driver.cc', 'nvrtc.cc', 'scheduler.cc'].map((name) => join(sources, name)),
    ]),
    compileOnce(join(cache, 'cuda', addonFileName()), [...addonArguments(), '-O0', ...sanitizer]),
  ]);
  const runtimeOf = (name: string) =>
    execFileSync('g++', [`-print-file-name=${name}`], { encoding: 'utf8' }).trim();
  return {
    LOWBIT_CUDA_DRIVER: library,
    LOWBIT_NVRTC: library,
    LOWBIT_CACHE_DIR: cache,
    ...(sanitize && {
      LD_PRELOAD: runtimeOf('libasan.so'),
      ASAN_OPTIONS: 'detect_leaks=0:detect_stack_use_after_return=0',
    }),
  };
}
