import { expect, test } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import { calibrateKlt } from '../src/index.ts';
import { autoregressive, gain } from './support.ts';

const device = await testDevice();

test('a KLT calibrated on other sequences gains 6.8 dB', async () => {
  const transform = await calibrateKlt([autoregressive(device, 0.95, 8192, 2)]);
  expect(await gain(autoregressive(device, 0.95), { transform })).toBeGreaterThanOrEqual(6.8);
});
