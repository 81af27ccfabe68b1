import { LowbitError, messageOf } from '@lowbit/core';

const inNode = typeof process !== 'undefined' && process.versions?.node !== undefined;

type AdapterNames = Pick<GPUAdapterInfo, 'vendor' | 'architecture' | 'device' | 'description'>;

/** Implementations differ in which of these fields they fill. */
export function namesOf({ vendor, architecture, device, description }: AdapterNames): string {
  return [vendor, architecture, device, description].join(' ');
}

/**
 * Starts Dawn, alone or in a browser, with the features that suit its adapter. They are fixed at the
 * start, so one that turns out to run on SwiftShader is stopped and started again.
 */
export async function startDawn<Instance>(
  start: (disabledFeatures: string) => Instance | Promise<Instance>,
  adapterOf: (instance: Instance) => Promise<AdapterNames | undefined>,
  stop?: (instance: Instance) => Promise<void>,
): Promise<Instance> {
  // It rounds timestamps to 0.1 ms.
  const always = 'timestamp_quantization';
  const first = await start(always);
  // Whoever opens a device reports what is wrong with the adapter.
  const adapter = await adapterOf(first).catch(() => undefined);
  if (!adapter || !/swiftshader/i.test(namesOf(adapter))) return first;
  await stop?.(first);
  // SwiftShader's way to clear workgroup memory compiles to one store for each word, which takes it
  // seconds. Without it, Dawn uses a loop of its own.
  return start(`${always},use_vulkan_zero_initialize_workgroup_memory_extension`);
}

const adapterOptions = { powerPreference: 'high-performance' } as const;

let dawn: Promise<GPU> | undefined;
/** Kept for the life of the process: Dawn crashes if it is collected before its adapters or devices. */
const instances: GPU[] = [];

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
    const start = (disabled: string) => {
      // Dawn shows its experimental features, and so subgroup matrices, only under this name.
      const unsafe = process.env.LOWBIT_WEBGPU_MATRICES === '1';
      const enabled = unsafe ? ['enable-dawn-features=allow_unsafe_apis'] : [];
      const gpu = create([...enabled, `disable-dawn-features=${disabled}`]);
      instances.push(gpu);
      return gpu;
    };
    return await startDawn(start, async (gpu) => (await gpu.requestAdapter(adapterOptions))?.info);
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
  const adapter = await gpu.requestAdapter(adapterOptions);
  if (adapter) return adapter;
  throw unavailable(
    inNode
      ? "WebGPU found no adapter: install the GPU's driver (on Linux, its Vulkan driver and libvulkan1)"
      : 'WebGPU found no adapter: turn on hardware acceleration in the browser, or update the GPU driver',
  );
}
