import { type Backend, type DeviceInfo, LowbitError, messageOf } from '@lowbit/core';
import { memoryLimitBytes } from '@lowbit/core/machine-limits';
import { CpuDriver, defaultThreads, processorName } from '@lowbit/cpu-kernels';
import { WasmEngine } from './engine.ts';
import { bestVariant, loadModule } from './module.ts';
import { canShareMemory } from './workers.ts';

/** Rust allows an allocation just under half of the address space. */
const maxTensorBytes = 2 ** 31 - 2 ** 16;

/** WebAssembly SIMD, on worker threads where memory can be shared and on one thread elsewhere. */
export const wasm: Backend = {
  name: 'wasm',

  async open(options) {
    const variant = bestVariant();
    const sharedMemory = canShareMemory();
    const threads = sharedMemory ? (options.threads ?? defaultThreads()) : 1;
    const { wasmFile, wasmMaxBytes = 2 ** 32 } = options;
    const compiled = await loadModule(variant, threads > 1, wasmFile);
    const info: DeviceInfo = {
      backend: 'wasm',
      name: processorName(),
      variant,
      kind: 'hardware',
      threads,
      maxTensorBytes: Math.min(maxTensorBytes, wasmMaxBytes),
      details: { sharedMemory },
    };
    let engine: WasmEngine | undefined;
    try {
      engine = await WasmEngine.create(compiled, threads, wasmMaxBytes);
      const driver = new CpuDriver(info, engine, Math.min(wasmMaxBytes, memoryLimitBytes()));
      await engine.startWorkers((reason) => driver.fail(`a worker failed (${reason})`));
      return driver;
    } catch (cause) {
      await engine?.close();
      const message = `the wasm backend could not start: ${messageOf(cause)}`;
      throw new LowbitError('unavailable', message, { cause });
    }
  },
};
