// Compiles every module for every target with the NVRTC of its generation.
import { existsSync } from 'node:fs';
import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { loadAddon } from '../src/addon.ts';
import { createFile } from '../src/files.ts';
import { openNvrtc } from '../src/nvrtc.ts';
import { type Module, readModules } from '../src/sources.ts';
import { packedName, type Target } from '../src/targets.ts';
import { buildFolder, checkedAddon, nvrtcLibraries } from './tools.ts';

export interface Image {
  module: Module;
  /** The paths of the results. */
  cubin: string;
  ptx: string;
  /** What ptxas says of each kernel's registers, spills and shared memory. */
  log: string;
}

export async function compileTarget(target: Target): Promise<Image[]> {
  const addon = loadAddon((await checkedAddon()).path);
  const nvrtc = await openNvrtc(addon, nvrtcLibraries[target.generation]);
  const folder = join(buildFolder, `nvrtc-${nvrtc.major}.${nvrtc.minor}`);
  return Promise.all(
    readModules().map(async (module) => {
      const cubin = join(folder, packedName(module, target, 'cubin'));
      const ptx = join(folder, packedName(module, target, 'ptx'));
      const log = `${cubin}.log`;
      if (!existsSync(log)) {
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
