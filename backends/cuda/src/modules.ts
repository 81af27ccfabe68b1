// Gets every kernel onto the GPU: from a packed image, from the cache, or by compiling it.
import { LowbitError } from '@lowbit/core';
import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { Addon, Gpu, GpuFacts } from './addon.ts';
import { cacheFolder, createFile, findPacked, hashOf } from './files.ts';
import { findNvrtc, type Nvrtc } from './nvrtc.ts';
import { type Module, modulesFor, type Signature } from './sources.ts';
import { generationOf, packedName, portableTarget, targetsFor } from './targets.ts';

export interface LoadedKernel extends Signature {
  handle: number;
}

function packedPaths(module: Module, { arch, driverVersion }: GpuFacts): string[] {
  const names = targetsFor(arch, driverVersion).map((target) =>
    packedName(module, target, 'cubin'),
  );
  if (arch >= portableTarget.arch) names.push(packedName(module, portableTarget, 'ptx'));
  return names.flatMap((name) => findPacked(name) ?? []);
}

/** The driver takes an image without its length, so it must never be given a damaged one. */
const checksumOf = (image: Uint8Array) =>
  Buffer.from(hashOf(Buffer.from(image).toString('latin1')));

async function readCached(path: string): Promise<Uint8Array> {
  const bytes = await readFile(path);
  const image = bytes.subarray(checksumOf(new Uint8Array()).length);
  if (!bytes.subarray(0, -image.length).equals(checksumOf(image))) throw new Error('damaged');
  return image;
}

function writeCached(path: string, image: Uint8Array): Promise<void> {
  return createFile(path, (partial) => writeFile(partial, [checksumOf(image), image]));
}

async function loadModule(gpu: Gpu, module: Module, compiler: () => Promise<Nvrtc>) {
  const { arch, driverVersion } = gpu.facts;
  const names = module.kernels.map(({ name }) => name);
  const key = hashOf(module.hash, driverVersion, process.env.LOWBIT_NVRTC);
  const cachePath = join(cacheFolder(), `sm_${arch}`, `${module.name}-${key}.bin`);
  const ready = packedPaths(module, gpu.facts).map((path) => () => readFile(path));
  for (const read of [...ready, () => readCached(cachePath)]) {
    try {
      return await gpu.loadModule(await read(), names);
    } catch {
      // Absent, or refused by this driver. A lasting fault shows again below.
    }
  }
  const nvrtc = await compiler();
  if (module.forHopper && nvrtc.major < 12)
    throw new LowbitError('unavailable', 'it needs NVRTC 12');
  const { cubin, ptx } = await nvrtc.compile(module, arch);
  const image = cubin.length > 0 ? cubin : Buffer.from(ptx);
  const handles = await gpu.loadModule(image, names);
  // A cache that cannot be written only costs time at the next start.
  await writeCached(cachePath, image).catch(() => undefined);
  return handles;
}

export async function loadKernels(addon: Addon, gpu: Gpu): Promise<Map<string, LoadedKernel>> {
  const { arch, driverVersion, sharedBytes } = gpu.facts;
  const generation = generationOf(driverVersion);
  let nvrtc: Promise<Nvrtc> | undefined;
  const compiler = () => (nvrtc ??= findNvrtc(addon, arch, generation));
  const kernels = new Map<string, LoadedKernel>();
  const withWgmma = process.env.LOWBIT_CUDA_WGMMA !== '0';
  const modules = modulesFor({ arch, generation }).filter((each) => withWgmma || !each.forHopper);
  const loading = modules.map(async (module) => {
    const handles = await loadModule(gpu, module, compiler).catch((error: unknown) => {
      // Without a compiler for them the other kernels serve, and the device's variant says so.
      if (module.forHopper && error instanceof LowbitError && error.code === 'unavailable')
        return [];
      throw error;
    });
    for (const [index, handle] of handles.entries()) {
      const kernel = module.kernels[index];
      if (kernel.sharedBytes > sharedBytes) continue;
      if (kernel.sharedBytes > 0) gpu.reserveShared(handle, kernel.sharedBytes);
      kernels.set(kernel.name, { ...kernel, handle });
    }
  });
  // After a failure the GPU is closed, which must wait for the other modules.
  await Promise.allSettled(loading);
  await Promise.all(loading);
  return kernels;
}
