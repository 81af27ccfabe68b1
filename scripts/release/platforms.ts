// The binaries of each platform of a release.
import { badInput } from '@lowbit/core';
import { hashSources } from '@lowbit/cpu-kernels';
import { oldestGlibc } from '@lowbit/cuda/prebuild';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join, relative, resolve } from 'node:path';
import { cudaPart, nativePart } from '../../packages/cli/src/bundle/addons.ts';
import { compareVersions } from '../../packages/cli/src/bundle/elf.ts';
import { kernelParts } from '../../packages/cli/src/bundle/kernels.ts';
import { type Part, type Request, unavailable } from '../../packages/cli/src/bundle/part.ts';
import { root } from '../projects.ts';

export interface Binaries {
  /** As `process.platform` and `process.arch` name them. */
  os: string;
  cpu: string;
  /** By path in the platform's package, the file to copy. */
  files: Record<string, string>;
}

/** A bundle makes do with an addon for a newer glibc. A release does not. */
function forOldGlibc(part: Part): Part {
  if (compareVersions(part.glibc ?? '', oldestGlibc) <= 0) return part;
  throw unavailable(`only glibc ${part.glibc} or later would load the ${part.name} ${part.detail}`);
}

export async function linuxBinaries(request: Request, withKernels: boolean): Promise<Binaries> {
  const { cpu, onNote } = request;
  const native = forOldGlibc(await nativePart(request));
  const cuda = forOldGlibc(await cudaPart(request));
  const files: Binaries['files'] = {};
  for (const part of [native, cuda, ...(withKernels ? await kernelParts(request, cuda) : [])]) {
    if ('reason' in part) {
      onNote(`linux-${cpu} lacks some CUDA kernels: ${part.reason}.`);
      continue;
    }
    for (const [path, file] of Object.entries(part.files)) {
      files[relative('dist/assets', path)] = file;
    }
  }
  return { os: 'linux', cpu, files };
}

/** The addons in `folder`, which `npm run build:native` made on macOS or Windows. */
export function prebuiltBinaries(folder: string): Binaries[] {
  const names = existsSync(folder) ? readdirSync(folder).sort() : [];
  if (names.length === 0) throw badInput(`--addons: there is no addon in ${folder}`);
  const hash = hashSources(join(root, 'backends/native'));
  return names.map((name) => {
    const file = resolve(folder, name);
    const [, os, cpu] = /^(darwin|win32)-(x64|arm64)\.node$/.exec(name) ?? [];
    if (!os) throw badInput(`${file} is not named like darwin-arm64.node or win32-x64.node`);
    if (!readFileSync(file).includes(hash)) throw badInput(`${file} was built from other sources`);
    return { os, cpu, files: { [`native/${name}`]: file } };
  });
}
