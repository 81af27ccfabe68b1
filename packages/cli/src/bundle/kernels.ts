// The compiled CUDA kernels of a bundle or a release, for each GPU whose compiler is at hand.
import { messageOf } from '@lowbit/core';
import { type Addon, findAddon, loadAddon } from '@lowbit/cuda/addon';
import { buildCuda } from '@lowbit/cuda/build';
import { findPacked } from '@lowbit/cuda/files';
import { findNvrtc, type Nvrtc, openNvrtc } from '@lowbit/cuda/nvrtc';
import { compileImages } from '@lowbit/cuda/prebuild';
import { modulesFor } from '@lowbit/cuda/sources';
import { packedName, portableTarget, type Target, targets } from '@lowbit/cuda/targets';
import { nvrtcLibraries } from '@lowbit/cuda/toolchain';
import { existsSync, readFileSync } from 'node:fs';
import { readElf } from './elf.ts';
import { isUnavailable, type LeftOut, type Part, type Request, unavailable } from './part.ts';

interface ImageSet {
  target: Target;
  kind: 'cubin' | 'ptx';
}

function labelOf({ target: { arch, jetson }, kind }: ImageSet): string {
  return kind === 'ptx' ? 'PTX for later GPUs' : `sm_${arch}${jetson ? ` (${jetson})` : ''}`;
}

async function compilerFor(
  { arch, generation }: Target,
  host: () => Promise<Addon>,
): Promise<Nvrtc> {
  const addon = await host();
  const library = nvrtcLibraries[generation];
  if (existsSync(library)) return openNvrtc(addon, library);
  const found = await findNvrtc(addon, arch, generation).catch(() => undefined);
  if (found?.archs.includes(arch)) return found;
  throw unavailable(`NVRTC ${generation} was not found`);
}

/** By packed name, the file of each module: a release's own, or else compiled here. */
async function imagesOf(set: ImageSet, host: () => Promise<Addon>, { cpu, onNote }: Request) {
  const { target, kind } = set;
  const names = modulesFor(target).map((module) => packedName(module, target, kind));
  const shipped = names.map((name) => [name, findPacked(name, cpu) ?? '']);
  if (shipped.every(([, file]) => file)) return shipped;

  const nvrtc = await compilerFor(target, host);
  const slow = setTimeout(() => onNote(`Compiling the CUDA kernels: ${labelOf(set)}.`), 1000);
  const images = await compileImages(nvrtc, target).finally(() => clearTimeout(slow));
  if (images.some(({ cubin }) => readElf(readFileSync(cubin))?.machine !== 'cuda')) {
    throw unavailable(`NVRTC ${nvrtc.major}.${nvrtc.minor} gave no code for a GPU`);
  }
  return images.map((image) => [packedName(image.module, target, kind), image[kind]]);
}

/** `cuda` is the bundle's addon, which drives NVRTC if it runs here. */
export async function kernelParts(request: Request, cuda: Part): Promise<(Part | LeftOut)[]> {
  const [bundled] = request.cpu === process.arch ? Object.values(cuda.files) : [];
  let addon: Promise<Addon> | undefined;
  const open = async () => loadAddon(bundled ?? findAddon() ?? (await buildCuda()));
  const host = () => (addon ??= open());

  const sets: ImageSet[] = [
    ...targets
      .filter(({ jetson }) => request.cpu === 'arm64' || !jetson)
      .map((target) => ({ target, kind: 'cubin' as const })),
    { target: portableTarget, kind: 'ptx' },
  ];
  const files: Part['files'] = {};
  const packed: string[] = [];
  const missingByCause = new Map<string, string[]>();
  for (const set of sets) {
    try {
      for (const [name, file] of await imagesOf(set, host, request)) {
        files[`dist/assets/cuda/packed/${name}`] = file;
      }
      packed.push(labelOf(set));
    } catch (error) {
      if (!isUnavailable(error)) throw error;
      const cause = messageOf(error);
      missingByCause.set(cause, [...(missingByCause.get(cause) ?? []), labelOf(set)]);
    }
  }
  const name = 'cuda-kernels';
  const leftOut = [...missingByCause].map(([cause, labels]) => ({
    name,
    reason: `${cause}, so the GPU's machine needs NVRTC of its own for ${labels.join(', ')}`,
  }));
  return packed.length > 0 ? [{ name, detail: packed.join(', '), files }, ...leftOut] : leftOut;
}
