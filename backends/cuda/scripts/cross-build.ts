// Builds the addon as a release has it. Zig's C++ compiler links its own C++ library statically, and
// can aim at an older glibc than the build machine's.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { addonFileName } from '../src/addon.ts';
import { addonArguments, compileLibrary } from '../src/build.ts';
import { buildFolder, strictWarnings, zig } from './tools.ts';

/** What Node 20 itself needs. JetPack 5 has 2.31. */
const glibc = '2.28';

const releaseCpus = { x64: 'x86_64', arm64: 'aarch64' };

export async function crossBuildAddon(cpu: keyof typeof releaseCpus): Promise<string> {
  const output = join(buildFolder, `glibc-${glibc}`, addonFileName(cpu));
  const compiler = [zig, 'c++', '-target', `${releaseCpus[cpu]}-linux-gnu.${glibc}`, '-s'];
  if (!existsSync(output)) {
    await compileLibrary(output, [...compiler, ...strictWarnings, ...addonArguments()]);
  }
  return output;
}
