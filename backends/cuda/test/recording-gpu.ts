// The real driver, on a GPU that only notes which kernels it is asked to launch.
import { CudaDriver } from '../src/driver.ts';
import { modulesFor } from '../src/sources.ts';

export function recordingCuda(facts = { arch: 80, multiprocessors: 108, driverVersion: 12_000 }) {
  const modules = modulesFor({ arch: facts.arch, generation: facts.driverVersion / 1000 });
  const kernels = modules.flatMap((module) => module.kernels);
  const launched = new Set<string>();
  /** The name of each call that the GPU has had. */
  const calls: string[] = [];
  let [address, graphs] = [0n, 0];
  const nothing = () => undefined;
  const gpu = {
    facts: { name: 'recording', emulated: true, ...facts, memoryBytes: 2 ** 33 },
    ...{
      allocate: () => (address += 2n ** 34n),
      free: nothing,
      clear: nothing,
      copy: nothing,
      upload: nothing,
    },
    encodeTensorMap: nothing,
    launch: (handle) => launched.add(kernels[handle].name),
    createGraph: () => graphs++,
    setGraphNode: (_graph, _node, handle) => launched.add(kernels[handle].name),
    ...{ launchGraph: nothing, destroyGraph: nothing },
    download: async (_, target) => target,
    close: nothing,
  };
  for (const [name, call] of Object.entries(gpu))
    if (typeof call === 'function') gpu[name] = (...args) => (calls.push(name), call(...args));
  const loaded = new Map(kernels.map((kernel, handle) => [kernel.name, { ...kernel, handle }]));
  return { driver: new CudaDriver(gpu, loaded), gpu, kernels, launched, calls };
}
