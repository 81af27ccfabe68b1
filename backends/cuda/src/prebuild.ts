// Builds ahead of time, for other machines: what a release and a bundle carry.
import { existsSync } from 'node:fs';
import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { addonFileName } from './addon.ts';
import { addonArguments, compileLibrary } from './build.ts';
import { createFile } from './files.ts';
import type { Nvrtc } from './nvrtc.ts';
import { type Module, modulesFor } from './sources.ts';
import { packedName, type Target } from './targets.ts';
import { buildFolder } from './toolchain.ts';

export interface Image {
  module: Module;
  /** The paths of the results. */
  cubin: string;
  ptx: string;
  /** What ptxas says of each kernel's registers, spills and shared memory. */
  log: string;
}

/** Compiles every module for a target, but for those that have been compiled before. */
export function compileImages(nvrtc: Nvrtc, target: Target): Promise<Image[]> {
  const folder = join(buildFolder, `nvrtc-${nvrtc.major}.${nvrtc.minor}`);
  return Promise.all(
    modulesFor(target).map(async (module) => {
      const cubin = join(folder, packedName(module, target, 'cubin'));
      const ptx = join(folder, packedName(module, target, 'ptx'));
      const log = `${cubin}.log`;
      if (![cubin, ptx, log].every(existsSync)) {
        const compiled = await nvrtc.compile(module, target.arch, ['--ptxas-options=-v']);
        const save = (path: string, data: string | Uint8Array) =>
          createFile(path, (partial) => writeFile(partial, data));
        await Promise.all([save(cubin, compiled.cubin), save(ptx, compiled.ptx)]);
        await save(log, compiled.log);
      }
      return { module, cubin, ptx, log: await readFile(log, 'utf8') };
    }),
  );
}

/** What Node 20 itself needs. JetPack 5 has 2.31. */
export const oldestGlibc = '2.28';

export const linuxCpus = { x64: 'x86_64', arm64: 'aarch64' };

export type Cpu = keyof typeof linuxCpus;

/** Zig can aim at an older glibc than the build machine's, and links its C++ library statically. */
export function zigCompiler(zig: string, language: 'cc' | 'c++', cpu: Cpu): string[] {
  return [zig, language, '-target', `${linuxCpus[cpu]}-linux-gnu.${oldestGlibc}`, '-s'];
}

/** Compiles the addon for a CPU, unless a compiler of that name has done so before. */
export async function prebuildAddon(cpu: Cpu, name: string, compiler: string[]): Promise<string> {
  const output = join(buildFolder, name, addonFileName(cpu));
  if (!existsSync(output)) await compileLibrary(output, [...compiler, ...addonArguments()]);
  return output;
}

export function prebuildWithZig(cpu: Cpu, zig: string, flags: string[] = []): Promise<string> {
  return prebuildAddon(cpu, `glibc-${oldestGlibc}`, [...zigCompiler(zig, 'c++', cpu), ...flags]);
}
