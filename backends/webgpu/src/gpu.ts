import { LowbitError, messageOf } from '@lowbit/core';

const inNode = typeof process !== 'undefined' && process.versions?.node !== undefined;

/**
 * The first rounds timestamps to 0.1 ms. Without the second, Dawn clears workgroup memory by a loop
 * of its own; SwiftShader's way compiles to one store for each word, which takes it seconds.
 */
export const disabledDawnFeatures = [
  'timestamp_quantization',
  'use_vulkan_zero_initialize_workgroup_memory_extension',
];

/** Kept for the life of the process: Dawn crashes if it is collected before its devices. */
let dawn: Promise<GPU> | undefined;

export function unavailable(reason: string, cause?: unknown): LowbitError {
  return new LowbitError('unavailable', reason, { cause });
}

/** The path is found at run time, so that bundlers neither follow nor miss the optional package. */
function findDawn(): string {
  try {
    const { resolve } = process.getBuiltinModule('node:module').createRequire(import.meta.url);
    return process.getBuiltinModule('node:url').pathToFileURL(resolve('webgpu')).href;
  } catch (error) {
    throw unavailable('WebGPU in Node needs the optional package: run `npm install webgpu`', error);
  }
}

async function loadDawn(): Promise<GPU> {
  const url = findDawn();
  try {
    const { create } = (await import(/* @vite-ignore */ /* webpackIgnore: true */ url)) as {
      create(options: string[]): GPU;
    };
    return create([`disable-dawn-features=${disabledDawnFeatures.join()}`]);
  } catch (error) {
    const [reason] = messageOf(error).split('\n');
    throw unavailable(
      `the webgpu package cannot load here (${reason}); on Linux it needs glibc 2.34 or newer`,
      error,
    );
  }
}

/** The runtime's own WebGPU, or Dawn in Node. */
export async function findGpu(): Promise<GPU> {
  const own = (globalThis.navigator as Partial<Navigator> | undefined)?.gpu;
  if (own) return own;
  if (inNode) return (dawn ??= loadDawn());
  throw unavailable(
    globalThis.isSecureContext
      ? 'this browser has no WebGPU: update it, or turn WebGPU on in its settings'
      : 'WebGPU needs a secure page: serve this one over https or from localhost',
  );
}

export async function findAdapter(gpu: GPU): Promise<GPUAdapter> {
  const adapter = await gpu.requestAdapter({ powerPreference: 'high-performance' });
  if (adapter) return adapter;
  throw unavailable(
    inNode
      ? "WebGPU found no adapter: install the GPU's driver (on Linux, its Vulkan driver and libvulkan1)"
      : 'WebGPU found no adapter: turn on hardware acceleration in the browser, or update the GPU driver',
  );
}
