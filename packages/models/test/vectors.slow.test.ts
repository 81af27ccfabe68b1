// The GPU backends, through a software adapter and the stand-in driver.
import { openDevice } from '@lowbit/select';
import { describe, it, onTestFinished, vi } from 'vitest';
import { buildStandIn, canBuildStandIn } from '../../../backends/cuda/test/stand-in/build.ts';
import { hasAdapter } from '../../../backends/webgpu/test/adapter.ts';
import { checkVectors, hasVectors, vectorNames } from './vectors.ts';

describe.for([
  { backend: 'webgpu', usable: hasAdapter, start: async () => ({}) },
  { backend: 'cuda', usable: canBuildStandIn, start: buildStandIn },
])('on $backend', ({ backend, usable, start }) => {
  it.skipIf(!hasVectors || !usable)(
    "every model gives transformers' logits and gradients",
    async () => {
      for (const [name, value] of Object.entries<string>(await start())) vi.stubEnv(name, value);
      onTestFinished(() => void vi.unstubAllEnvs());
      const device = await openDevice(backend);
      onTestFinished(() => device.close());
      for (const name of vectorNames) await checkVectors(device, name);
    },
  );
});
