import { Device, type KernelSpec } from '@lowbit/core';
import { reference } from '@lowbit/reference';
import { expect, test } from 'vitest';
import { createOptimizer, optimizerNames, storeWeights } from '../src/index.ts';

/** A device that computes nothing, and lists what any backend would be asked for besides launches. */
async function watchedDevice() {
  const driver = await reference.open({});
  const requests: string[] = [];
  const prepare = ({ op }: KernelSpec) => (requests.push(`prepare ${op}`), { launch() {} });
  const watched: typeof driver = {
    ...driver,
    kernels: Object.fromEntries(Object.keys(driver.kernels).map((op) => [op, prepare])),
    alloc: (bytes) => (requests.push('alloc'), driver.alloc(bytes)),
    write: () => void requests.push('write'),
    read: (region) => (requests.push('read'), driver.read(region)),
  };
  const device = await Device.open({ name: 'watched', open: () => Promise.resolve(watched) });
  return { device, requests };
}

test.each(optimizerNames)(
  '%s compiles, allocates and moves nothing for a new rate',
  async (name) => {
    const { device, requests } = await watchedDevice();
    const [w, gradient] = [storeWeights(name, device.zeros([72, 64])), device.zeros([72, 64])];
    const optimizer = createOptimizer(name, { w }, { schedule: (step) => 1 / step });
    const train = () => Array.from({ length: 4 }, () => optimizer.step([gradient]));
    train();
    expect(requests.splice(0)).toContain('alloc');
    train();
    expect(requests).toEqual([]);
  },
);
