import { Device, LowbitError } from '@lowbit/core';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { findAdapter, findGpu } from '../src/gpu.ts';
import { type DriverOptions, openDriver } from '../src/open.ts';
import { portable } from '../src/tuning.ts';

const browserFolders = [
  '/usr/lib/chromium',
  '/usr/lib64/chromium-browser',
  '/opt/google/chrome',
  '/opt/microsoft/msedge',
];

const swiftShader = browserFolders
  .map((folder) => join(folder, 'vk_swiftshader_icd.json'))
  .find((path) => existsSync(path));

// Child processes inherit this. Set it beforehand to test on another Vulkan driver.
if (swiftShader) process.env.VK_ICD_FILENAMES ??= swiftShader;

export const hasAdapter = await findGpu()
  .then(findAdapter)
  .then(
    () => true,
    (error) => {
      if (error instanceof LowbitError && error.code === 'unavailable') return false;
      throw error;
    },
  );

/** For `watchedGpu`: passes the adapter off as a GPU. */
export const hardware = {
  vendor: 'acme',
  architecture: '',
  device: 'Acme GPU',
  description: '',
  isFallbackAdapter: false,
};

/** An untimed device within the limits that every adapter has, unless the options say otherwise. */
export function openTestDevice(options: DriverOptions = {}): Promise<Device> {
  const open = () => openDriver({ defaultLimits: true, tuning: () => portable, ...options });
  return Device.open({ name: 'webgpu', open });
}

/**
 * The real WebGPU, with each device handed to `tamper` first, changes to the adapter's info, and
 * features that it only claims.
 */
export async function watchedGpu(
  tamper: (device: GPUDevice) => void,
  info: Partial<GPUAdapterInfo> = {},
  claimed: readonly string[] = [],
): Promise<GPU> {
  const gpu = await findGpu();
  async function requestAdapter() {
    const adapter = await findAdapter(gpu);
    const { vendor, architecture, device, description, isFallbackAdapter } = adapter.info;
    return {
      features: new Set([...adapter.features, ...claimed]),
      limits: adapter.limits,
      info: { vendor, architecture, device, description, isFallbackAdapter, ...info },
      async requestDevice({ requiredFeatures = [], requiredLimits }: GPUDeviceDescriptor) {
        const real = [...requiredFeatures].filter((name) => !claimed.includes(name));
        const opened = await adapter.requestDevice({ requiredFeatures: real, requiredLimits });
        tamper(opened);
        return opened;
      },
    };
  }
  return { wgslLanguageFeatures: gpu.wgslLanguageFeatures, requestAdapter } as unknown as GPU;
}
