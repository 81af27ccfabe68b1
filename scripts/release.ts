// Writes a release as npm tarballs, from the present dist. It publishes nothing.
//   --out FOLDER       where they go; by default `release`
//   --linux CPUS       the Linux packages to build; by default x64,arm64
//   --addons FOLDER    native addons that were built on other systems, such as darwin-arm64.node
//   --no-cuda-kernels  leaves out the compiled CUDA kernels, which take minutes the first time
import { badInput, checkChoice, LowbitError } from '@lowbit/core';
import { type Cpu, linuxCpus } from '@lowbit/cuda/prebuild';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { root } from './projects.ts';
import { mainPackage, pack, platformPackage } from './release/packages.ts';
import { linuxBinaries, prebuiltBinaries } from './release/platforms.ts';

const { values: options } = parseArgs({
  options: {
    out: { type: 'string', default: join(root, 'release') },
    linux: { type: 'string', default: Object.keys(linuxCpus).join() },
    addons: { type: 'string' },
    'no-cuda-kernels': { type: 'boolean', default: false },
  },
});

try {
  if (process.platform !== 'linux') throw badInput('a release is made on Linux, WSL 2 included');
  const cpus = [...new Set(options.linux.split(','))] as Cpu[];
  for (const cpu of cpus) checkChoice('--linux', cpu, Object.keys(linuxCpus));
  const platforms = options.addons === undefined ? [] : prebuiltBinaries(options.addons);
  for (const cpu of cpus) {
    const request = { cpu, onNote: console.error };
    platforms.push(await linuxBinaries(request, !options['no-cuda-kernels']));
  }
  // In the order to publish them: the main package needs the others.
  for (const contents of [...platforms.map(platformPackage), mainPackage(platforms)]) {
    console.log(pack(contents, options.out));
  }
} catch (error) {
  if (!(error instanceof LowbitError)) throw error;
  console.error(`No release was made: ${error.message}`);
  process.exitCode = 1;
}
