// The native and CUDA addons of a bundle or a release, each prebuilt or from the best compiler at hand.
import { addonFileName } from '@lowbit/cuda/addon';
import { findPacked } from '@lowbit/cuda/files';
import {
  type Cpu,
  linuxCpus,
  oldestGlibc,
  prebuildAddon,
  prebuildWithZig,
  zigCompiler,
} from '@lowbit/cuda/prebuild';
import { zig as zigInTools } from '@lowbit/cuda/toolchain';
import { checkRust, crossBuildAddon } from '@lowbit/native/cross-build';
import { findCurrentAddon } from '@lowbit/native/locations';
import { spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { compareVersions } from './elf.ts';
import { glibcOf, isUnavailable, type Part, type Request, unavailable } from './part.ts';

const runs = (program: string, ...args: string[]) => spawnSync(program, args).status === 0;

/** From the tools folder, the PATH or pip. */
function findZig(): string | undefined {
  const found = [zigInTools, 'zig'].find((zig) => runs(zig, 'version'));
  if (found) return found;
  const ask = ['-c', 'import ziglang; print(ziglang.__path__[0])'];
  const { status, stdout } = spawnSync('python3', ask, { encoding: 'utf8' });
  return status === 0 ? join(stdout.trim(), 'zig') : undefined;
}

interface AddonSources {
  name: string;
  /** Where the backend looks for it. */
  path: string;
  /** One that is already built from the present sources. */
  ready?: string;
  withZig(zig: string): Promise<string>;
  /** The command line of the system's own compiler for the target. */
  compiler: string[];
  withCompiler(): Promise<string>;
}

/** Prefers an addon that loads wherever Node does. One that needs more says why. */
async function addonPart(sources: AddonSources, { cpu, onNote }: Request): Promise<Part> {
  const { name, path, ready, compiler } = sources;
  const partOf = async (file: string, detail: string) => {
    return { name, detail, glibc: await glibcOf(file, cpu), files: { [path]: file } };
  };
  const readyPart = ready && (await partOf(ready, 'addon'));
  if (readyPart && compareVersions(readyPart.glibc, oldestGlibc) <= 0) return readyPart;

  const zig = findZig();
  let problem = `Zig would build it for glibc ${oldestGlibc}: pip install ziglang`;
  if (zig) {
    onNote(`Building the ${name} addon for linux-${cpu}; the first time takes a minute or two.`);
    try {
      return await partOf(await sources.withZig(zig), 'addon');
    } catch (error) {
      if (!isUnavailable(error)) throw error;
      problem = error.message;
    }
  }
  const detail = `addon (${zig ? `for glibc ${oldestGlibc}, ` : ''}${problem})`;
  if (readyPart) return { ...readyPart, detail };
  if (!runs(compiler[0], '--version')) {
    throw unavailable(zig ? problem : `${compiler[0]} was not found. ${problem}`);
  }
  onNote(`Building the ${name} addon with ${compiler[0]}.`);
  return partOf(await sources.withCompiler(), detail);
}

function systemCompiler(cpu: Cpu, language: 'cc' | 'c++'): string[] {
  if (cpu !== process.arch) {
    return [`${linuxCpus[cpu]}-linux-gnu-${language === 'cc' ? 'gcc' : 'g++'}`];
  }
  return (process.env[language === 'cc' ? 'CC' : 'CXX']?.trim() || language).split(/\s+/);
}

export async function nativePart(request: Request): Promise<Part> {
  const { cpu } = request;
  const file = `linux-${cpu}.node`;
  const target = `${linuxCpus[cpu]}-unknown-linux-gnu`;
  const system = `${linuxCpus[cpu]}-linux-gnu`;
  const compiler = systemCompiler(cpu, 'cc');
  const ready = findCurrentAddon(file);
  if (!ready) checkRust(target);
  const sources: AddonSources = {
    name: 'native',
    path: `dist/assets/native/${file}`,
    ready,
    withZig: (zig) =>
      crossBuildAddon({
        name: `${system}.${oldestGlibc}`,
        target,
        linker: zigCompiler(zig, 'cc', cpu),
      }),
    compiler,
    withCompiler: () => crossBuildAddon({ name: system, target, linker: compiler }),
  };
  return addonPart(sources, request);
}

export function cudaPart(request: Request): Promise<Part> {
  const { cpu } = request;
  const file = addonFileName(cpu);
  const compiler = systemCompiler(cpu, 'c++');
  const sources: AddonSources = {
    name: 'cuda',
    path: `dist/assets/cuda/packed/${file}`,
    ready: findPacked(file, cpu),
    withZig: (zig) => prebuildWithZig(cpu, zig),
    compiler,
    withCompiler: () => prebuildAddon(cpu, 'system', [...compiler, '-s']),
  };
  return addonPart(sources, request);
}
