import { type Driver, LowbitError, messageOf } from '@lowbit/core';
import { keepExternal } from '@lowbit/core/environment';
import { existsSync } from 'node:fs';
import { type Addon, type Address, findAddon, type Gpu, loadAddon } from './addon.ts';
import { CudaDriver } from './driver.ts';
import { assetsFolder } from './files.ts';
import { loadKernels } from './modules.ts';
import { checkKnownProduct } from './self-check.ts';
import { oldestArch } from './targets.ts';

const unavailable = (message: string, cause?: unknown) =>
  new LowbitError('unavailable', message, { cause });

function noDriver(reason: string): LowbitError {
  return unavailable(
    `no usable NVIDIA driver was found (${reason}); install one for CUDA 11.2 or later (JetPack 5 ` +
      'or later on a Jetson), give a container the GPU with --gpus all, or choose another backend',
  );
}

/** Without the addon, Node's own loader tells: it opens the library before it finds no addon in it. */
function checkDriverIsPresent(library: string): void {
  try {
    process.dlopen({ exports: {} }, library);
  } catch (error) {
    if (!messageOf(error).includes('self-register')) throw noDriver(messageOf(error));
  }
}

function requireAddon(driverLibrary: string): Addon {
  const path = findAddon();
  let problem = 'has not been built';
  try {
    if (path) return loadAddon(path);
  } catch (error) {
    problem = `does not load (${messageOf(error)}); if it is in your cache, delete it`;
  }
  checkDriverIsPresent(driverLibrary);
  if (!existsSync(assetsFolder))
    throw unavailable(`the CUDA files were not found: ${keepExternal}`);
  throw unavailable(
    `the CUDA addon ${problem}; run "lowbit build cuda", which needs a C++ compiler and no toolkit`,
  );
}

async function openGpu(addon: Addon, driverLibrary: string): Promise<Gpu> {
  try {
    return await addon.openGpu(driverLibrary);
  } catch (error) {
    if (error instanceof LowbitError && error.code === 'unavailable') throw noDriver(error.message);
    throw unavailable(
      `the NVIDIA driver could not open a GPU: ${messageOf(error)}; check nvidia-smi and ` +
        'CUDA_VISIBLE_DEVICES, or choose another backend',
      error,
    );
  }
}

export async function openDriver(): Promise<Driver<Address>> {
  if (process.platform !== 'linux') {
    throw unavailable('the cuda backend runs on Linux only, WSL 2 included; try webgpu here');
  }
  const driverLibrary = process.env.LOWBIT_CUDA_DRIVER || 'libcuda.so.1';
  const addon = requireAddon(driverLibrary);
  const gpu = await openGpu(addon, driverLibrary);
  const { name, arch } = gpu.facts;
  try {
    if (arch < oldestArch) {
      throw unavailable(
        `${name} is sm_${arch}, but sm_${oldestArch} is the least; choose another backend`,
      );
    }
    const driver = new CudaDriver(gpu, await loadKernels(addon, gpu));
    await checkKnownProduct(driver);
    return driver;
  } catch (error) {
    await gpu.close();
    if (error instanceof LowbitError && error.code === 'unavailable') throw error;
    throw unavailable(
      `${name} could not start: ${messageOf(error)}; choose another backend`,
      error,
    );
  }
}
