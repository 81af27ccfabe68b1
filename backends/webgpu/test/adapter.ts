import { Device, LowbitError } from '@lowbit/core';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { findAdapter, findGpu } from '../src/gpu.ts';
import { type DriverOptions, openDriver } from '../src/open.ts';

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

/** A device within the limits that every adapter has, unless the options say otherwise. */
export function openTestDevice(options: DriverOptions = {}): Promise<Device> {
  const open = () => openDriver({ defaultLimits: true, ...options });
  return Device.open({ name: 'webgpu', open });
}

/** The real WebGPU, with its device handed to `tamper` first, and changes to the adapter's info. */
export async function watchedGpu(
  tamper: (device: GPUDevice) => void,
  info: Partial<GPUAdapterInfo> = {},
): Promise<GPU> {
  const gpu = await findGpu();
  const adapter = await findAdapter(gpu);
  const { vendor, architecture, device, description, isFallbackAdapter } = adapter.info;
  const watched = {
    features: adapter.features,
    limits: adapter.limits,
    info: { vendor, architecture, device, description, isFallbackAdapter, ...info },
    async requestDevice(descriptor: GPUDeviceDescriptor) {
      const opened = await adapter.requestDevice(descriptor);
      tamper(opened);
      return opened;
    },
  };
  const { wgslLanguageFeatures } = gpu;
  return { wgslLanguageFeatures, requestAdapter: async () => watched } as unknown as GPU;
}
