import { openDevice } from '@lowbit/select';
import { describe, it, onTestFinished } from 'vitest';
import { checkVectors, hasVectors, vectorNames } from './vectors.ts';

const hasNative = await openDevice('native').then(
  (device) => device.close().then(() => true),
  () => false,
);

describe.for(['reference', 'wasm', 'native'])('on %s', (backend) => {
  it.skipIf(!hasVectors || (backend === 'native' && !hasNative)).each(vectorNames)(
    "%s gives transformers' logits and gradients",
    async (name) => {
      const device = await openDevice(backend, { threads: 1 });
      onTestFinished(() => device.close());
      await checkVectors(device, name);
      if (backend === 'wasm') await checkVectors(device, name, true);
    },
  );
});
