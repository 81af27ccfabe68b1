import { expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import {
  createOptimizer,
  type OptimizerName,
  type OptimizerOptions,
  storeWeights,
} from '../src/index.ts';

const device = await testDevice();
const margins = (4 * 2048) / 1024 ** 2;

/** The papers' bytes for each of 1024 x 1024 parameters: of the weights, and of the state. */
const expected: [OptimizerName, OptimizerOptions, number, number][] = [
  ['adamw-f32', {}, 4, 8],
  ['adamw-8bit', {}, 4, 2.03125],
  ['adamw-4bit-block', {}, 4, 1.0625],
  ['adamw-4bit', {}, 4, 1.03125 + margins],
  ['adamw-4bit-factor', {}, 4, 0.53125 + margins],
  ['sgdm-4bit', {}, 4, 0.53125],
  ['flash-adamw', {}, 3, 2.125],
  ['flash-sgd', {}, 3, 1.0625],
  ['flash-lion', {}, 3, 1.0625],
  ['polar-adamw', {}, 4, 0.5317],
  ['polar-adamw', { bits: 1.5 }, 4, 0.4067],
  ['polar-adafactor', {}, 4, 0.2659 + margins],
  ['polar-adafactor', { bits: 1.5 }, 4, 0.2034 + margins],
  ['lpmm-sgdm', {}, 1.502, 2.004],
  ['lpmm-sgdm', { bits: 10 }, 1.252, 2.004],
  ['lpmm-sgdm', { bits: 8 }, 1.002, 2.004],
  ['lpmm-adamw', {}, 1.502, 3.006],
  ['ternary', {}, 0.25, 0.25],
  ['smmf', {}, 4, 0.125 + 2 * margins],
];

it.each(expected)(
  '%s with %j takes %f + %f bytes a parameter',
  (name, options, weightBytes, stateBytes) => {
    device.scope(() => {
      const grad = device.zeros([1024, 1024]);
      const held = () => device.memory().liveBytes / grad.length;
      const empty = held();
      const weights = device.scope(() => storeWeights(name, device.zeros(grad.shape), options));
      const withWeights = held();
      const optimizer = createOptimizer(name, [weights], options);
      optimizer.step([grad]);
      expect(Math.abs((withWeights - empty) / weightBytes - 1)).toBeLessThan(0.001);
      expect(Math.abs((held() - withWeights) / stateBytes - 1)).toBeLessThan(0.001);
      expect(optimizer.stateBytes / grad.length).toBeCloseTo(stateBytes, 3);
      optimizer.dispose();
    });
  },
);
