import { type Backend, Device, type Driver, type KernelTable, type Tensor } from '@lowbit/core';
import { reference } from '@lowbit/reference';
import { readOutputs } from '../tensors.ts';
import type { Outputs } from '../workload.ts';

export type Work = (device: Device) => Record<string, Tensor> | Promise<Record<string, Tensor>>;

/** Runs `work` on one thread, and reads what it returns. `kernelsOf` replaces some kernels. */
export async function onBackend(
  backend: Backend,
  work: Work,
  kernelsOf: (driver: Driver) => KernelTable = () => ({}),
): Promise<Outputs> {
  const driver = await backend.open({ threads: 1 });
  const changed: Driver = {
    info: driver.info,
    kernels: { ...driver.kernels, ...kernelsOf(driver) },
    alloc: (bytes) => driver.alloc(bytes),
    free: (buffer) => driver.free(buffer),
    write: (region, bytes) => driver.write(region, bytes),
    clear: (region) => driver.clear(region),
    read: (region) => driver.read(region),
    finish: () => driver.finish(),
    close: () => driver.close(),
  };
  const device = await Device.open({ name: backend.name, open: () => Promise.resolve(changed) });
  try {
    return await readOutputs(await work(device));
  } finally {
    await device.close();
  }
}

/**
 * Runs a method on the reference backend, and reads the tensors that it returns. `kernels` stand in
 * for those that are too slow at the timed shape.
 */
export function onReference(work: Work, kernels: KernelTable<Uint8Array> = {}): Promise<Outputs> {
  return onBackend(reference, work, () => kernels as KernelTable);
}
