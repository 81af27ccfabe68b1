import { dispose, normalValues } from '@lowbit/core';
import { expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import { createOptimizer, optimizerNames, storeWeights } from '../src/index.ts';

const device = await testDevice();

it.each(optimizerNames)(
  '%s takes no more memory after 10,000 steps than after 2',
  (name) => {
    const grad = device.tensor(normalValues(256, { seed: 1 }), [16, 16]);
    const weights = storeWeights(name, device.zeros(grad.shape));
    const optimizer = createOptimizer(name, [weights], { quantize: true });
    for (let step = 0; step < 2; step++) optimizer.step([grad]);
    const early = device.memory();
    while (optimizer.steps < 10_000) optimizer.step([grad]);
    expect(device.memory()).toEqual(early);
    optimizer.dispose();
    dispose(weights, grad);
  },
  30_000,
);
