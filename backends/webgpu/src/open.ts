import { type DeviceInfo, type Driver, LowbitError, messageOf } from '@lowbit/core';
import { WebGpuDriver } from './driver.ts';
import { findAdapter, findGpu, namesOf, unavailable } from './gpu.ts';
import { fragmentOf, matrixFeatures } from './matrices.ts';
import { checkKnownResults } from './self-check.ts';
import { defaultLanes } from './step.ts';
import { type Offer, tune } from './tune.ts';
import { describeTiles, type Fragment, type Tuning } from './tuning.ts';

/** Ways to act as a weaker device, for tests. */
export interface DriverOptions {
  gpu?: GPU;
  /** Asks for no higher limits than every adapter has. */
  defaultLimits?: boolean;
  /** Multiplies bytes without `dot4I8Packed`. */
  emulateDot?: boolean;
  /** Chooses the tuning, in place of timing. */
  tuning?: (offer: Offer) => Tuning;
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

function requestDevice(
  adapter: GPUAdapter,
  features: readonly GPUFeatureName[],
  defaultLimits = false,
): Promise<GPUDevice> {
  const { maxBufferSize, maxStorageBufferBindingSize, maxComputeWorkgroupStorageSize } =
    adapter.limits;
  for (const [name, needed] of Object.entries(kernelLimits)) {
    const limit = adapter.limits[name as keyof typeof kernelLimits];
    if (limit >= needed) continue;
    throw unavailable(
      `this WebGPU adapter's ${name} is ${limit}, and the kernels need ${needed}: use wasm`,
    );
  }
  const wanted: GPUFeatureName[] = ['timestamp-query', ...features];
  return adapter.requestDevice({
    requiredFeatures: wanted.filter((name) => adapter.features.has(name)),
    requiredLimits: {
      ...kernelLimits,
      ...(!defaultLimits && {
        maxBufferSize,
        maxStorageBufferBindingSize,
        maxComputeWorkgroupStorageSize,
      }),
    },
  });
}

function withTuning(info: DeviceInfo, tuning: Tuning): DeviceInfo {
  const { matrices, codesAsFloats } = tuning;
  const variant = matrices ? 'subgroup-matrix' : codesAsFloats ? 'f32-sums' : info.variant;
  return { ...info, variant, details: { ...info.details, tiles: describeTiles(tuning) } };
}

async function openOn(adapter: GPUAdapter, gpu: GPU, options: DriverOptions, fragment?: Fragment) {
  const device = await requestDevice(
    adapter,
    fragment ? matrixFeatures : [],
    options.defaultLimits,
  );
  const packedDot =
    !options.emulateDot && gpu.wgslLanguageFeatures.has('packed_4x8_integer_dot_product');
  const driver = new WebGpuDriver(device, describe(adapter, device, packedDot), packedDot);
  try {
    const offer = { workgroupBytes: device.limits.maxComputeWorkgroupStorageSize, fragment };
    const hardware = driver.info.kind === 'hardware';
    if (options.tuning) driver.tuning = options.tuning(offer);
    else if (hardware) driver.tuning = await tune(driver, offer);
    if (hardware) await checkKnownResults(driver);
    driver.info = withTuning(driver.info, driver.tuning);
    return driver;
  } catch (error) {
    await driver.close();
    throw error;
  }
}

export async function openDriver(options: DriverOptions = {}): Promise<Driver> {
  try {
    const gpu = options.gpu ?? (await findGpu());
    const adapter = await findAdapter(gpu);
    const fragment = options.defaultLimits ? undefined : fragmentOf(adapter);
    if (!fragment) return await openOn(adapter, gpu, options);
    // Matrices are experimental. A shader that fails spoils its device, so a new one goes without.
    return await openOn(adapter, gpu, options, fragment).catch(async (error: unknown) => {
      const driver = await openOn(await findAdapter(gpu), gpu, options);
      const details = { ...driver.info.details, matrixFailure: messageOf(error) };
      driver.info = { ...driver.info, details };
      return driver;
    });
  } catch (error) {
    if (error instanceof LowbitError && error.code === 'unavailable') throw error;
    const [reason] = messageOf(error).split('\n');
    throw unavailable(`WebGPU could not start: ${reason}`, error);
  }
}
