// Finding NVRTC, and compiling a module with it.
import { LowbitError, messageOf } from '@lowbit/core';
import { existsSync, readdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { Addon, Compiled, CompilerFacts } from './addon.ts';
import { libraryCandidates } from './libraries.ts';
import type { Module } from './sources.ts';

export interface Nvrtc extends CompilerFacts {
  /** A cubin and its PTX. For a GPU that is newer than the compiler, only PTX. */
  compile(module: Module, arch: number, options?: string[]): Promise<Compiled>;
}

/** Outside the loader's path NVRTC does not find its built-ins, so they are loaded before it. */
function withBuiltins(library: string): string[] {
  if (!library.includes('/') || !existsSync(library)) return [library];
  const folder = dirname(library);
  const builtins = readdirSync(folder).find((name) => /^libnvrtc-builtins\.so\.\d/.test(name));
  return builtins ? [join(folder, builtins), library] : [library];
}

export async function openNvrtc(addon: Addon, library: string): Promise<Nvrtc> {
  const libraries = withBuiltins(library);
  const facts = await addon.describeCompiler(libraries);
  return {
    ...facts,
    compile({ files, forHopper }, arch, options = []) {
      const known = Math.max(...facts.archs.filter((supported) => supported <= arch));
      return addon.compile(
        libraries,
        [...files.keys()],
        [...files.values()],
        [
          `--gpu-architecture=${known === arch ? 'sm' : 'compute'}_${known}${forHopper ? 'a' : ''}`,
          '--std=c++17',
          '--device-as-default-execution-space',
          ...options,
        ],
      );
    },
  };
}

function nvrtcCandidates(): Iterable<string> {
  const { LOWBIT_NVRTC } = process.env;
  const names = ['13', '12', '11.2'].map((version) => `libnvrtc.so.${version}`);
  return LOWBIT_NVRTC ? [LOWBIT_NVRTC] : libraryCandidates(names, 'cuda_nvrtc');
}

/** The newest NVRTC that knows the GPU, and whose output the driver can load. */
export async function findNvrtc(addon: Addon, arch: number, generation: number): Promise<Nvrtc> {
  let problem = 'no NVRTC was found to compile them';
  for (const library of nvrtcCandidates()) {
    try {
      const nvrtc = await openNvrtc(addon, library);
      if (nvrtc.major <= generation && nvrtc.archs.some((known) => known <= arch)) return nvrtc;
      problem = `NVRTC ${nvrtc.major}.${nvrtc.minor} is too new for this driver or GPU`;
    } catch (error) {
      if (process.env.LOWBIT_NVRTC) problem = `LOWBIT_NVRTC does not load (${messageOf(error)})`;
    }
  }
  throw new LowbitError(
    'unavailable',
    `this installation has no usable kernels for sm_${arch}, and ${problem}; install a CUDA ` +
      `toolkit from 11.2 to ${generation}.x, or pip's nvidia-cuda-nvrtc, or set LOWBIT_NVRTC to the path of its libnvrtc.so`,
  );
}
