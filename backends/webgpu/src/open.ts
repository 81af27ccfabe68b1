import { type DeviceInfo, type Driver, LowbitError, messageOf } from '@lowbit/core';
import { WebGpuDriver } from './driver.ts';
import { findAdapter, findGpu, namesOf, unavailable } from './gpu.ts';
import { checkKnownProduct } from './self-check.ts';
import { defaultLanes } from './step.ts';

/** Ways to act as a weaker device, for tests. */
export interface DriverOptions {
  gpu?: GPU;
  /** Asks for no higher limits than every adapter has. */
  defaultLimits?: boolean;
  /** Multiplies bytes without `dot4I8Packed`. */
  emulateDot?: boolean;
}

/** Adapters that run on the CPU do not all say so. */
const softwareNames = /swiftshader|llvmpipe|lavapipe|softpipe|basic render|\bwarp\b/i;

/** Byte offsets stay within 32 bits. */
const largestTensorBytes = 2 ** 32 - 256;

function describe(adapter: GPUAdapter, device: GPUDevice, packedDot: boolean): DeviceInfo {
  const { vendor, architecture, device: model, description, isFallbackAdapter } = adapter.info;
  const software = isFallbackAdapter || softwareNames.test(namesOf(adapter.info));
  const { maxBufferSize, maxStorageBufferBindingSize } = device.limits;
  // Browsers withhold the model. They and Deno may give a PCI id in its place.
  const name = /^(0x[\da-f]+|\d*)$/i.test(model) ? description : model;
  return {
    backend: 'webgpu',
    name: name || `${vendor} ${architecture}`.trim() || 'WebGPU adapter',
    variant: packedDot ? 'dot4' : 'dot4-emulated',
    kind: software ? 'software' : 'hardware',
    threads: 1,
    maxTensorBytes: Math.min(maxBufferSize, maxStorageBufferBindingSize, largestTensorBytes),
    details: {
      vendor,
      architecture,
      driver: description,
      timestamps: device.features.has('timestamp-query'),
    },
  };
}

/** Core WebGPU's defaults. Compatibility mode gives only 128 lanes, unless more are asked for. */
const kernelLimits = {
  maxComputeInvocationsPerWorkgroup: defaultLanes,
  maxComputeWorkgroupSizeX: defaultLanes,
  maxComputeWorkgroupStorageSize: 16_384,
  maxStorageBuffersPerShaderStage: 8,
} as const;

function requestDevice(adapter: GPUAdapter, defaultLimits = false): Promise<GPUDevice> {
  const { maxBufferSize, maxStorageBufferBindingSize } = adapter.limits;
  for (const [name, needed] of Object.entries(kernelLimits)) {
    const limit = adapter.limits[name as keyof typeof kernelLimits];
    if (limit >= needed) continue;
    throw unavailable(
      `this WebGPU adapter's ${name} is ${limit}, and the kernels need ${needed}: use wasm`,
    );
  }
  return adapter.requestDevice({
    requiredFeatures: adapter.features.has('timestamp-query') ? ['timestamp-query'] : [],
    requiredLimits: {
      ...kernelLimits,
      ...(!defaultLimits && { maxBufferSize, maxStorageBufferBindingSize }),
    },
  });
}

export async function openDriver(options: DriverOptions = {}): Promise<Driver> {
  let driver: Driver | undefined;
  try {
    const gpu = options.gpu ?? (await findGpu());
    const adapter = await findAdapter(gpu);
    const device = await requestDevice(adapter, options.defaultLimits);
    const packedDot =
      !options.emulateDot && gpu.wgslLanguageFeatures.has('packed_4x8_integer_dot_product');
    driver = new WebGpuDriver(device, describe(adapter, device, packedDot), packedDot);
    if (driver.info.kind === 'hardware') await checkKnownProduct(driver);
    return driver;
  } catch (error) {
    await driver?.close();
    if (error instanceof LowbitError && error.code === 'unavailable') throw error;
    const [reason] = messageOf(error).split('\n');
    throw unavailable(`WebGPU could not start: ${reason}`, error);
  }
}
