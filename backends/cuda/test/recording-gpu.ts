// The real driver, on a GPU that only notes which kernels it is asked to launch.
import { CudaDriver } from '../src/driver.ts';
import { modulesFor } from '../src/sources.ts';

export function recordingCuda(facts = { arch: 80, multiprocessors: 108, driverVersion: 12_000 }) {
  const modules = modulesFor({ arch: facts.arch, generation: facts.driverVersion / 1000 });
  const kernels = modules.flatMap((module) => module.kernels);
  const launched = new Set<string>();
  const nothing = () => undefined;
  const gpu = {
    facts: { ...facts, memoryBytes: 2 ** 33 },
    ...{ allocate: () => 256n, free: nothing, clear: nothing, copy: nothing, upload: nothing },
    encodeTensorMap: nothing,
    launch: (handle) => launched.add(kernels[handle].name),
    close: nothing,
  };
  const loaded = new Map(kernels.map((kernel, handle) => [kernel.name, { ...kernel, handle }]));
  return { driver: new CudaDriver(gpu, loaded), kernels, launched };
}
