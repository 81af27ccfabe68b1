import { afterAll } from 'vitest';
import { openDevice } from '../src/index.ts';

/**
 * A tuned device for the tests of methods, closed after the file: `wasm`, which needs no build, or
 * `native` while an addon is being worked on. `LOWBIT_TEST_BACKEND` names any other.
 */
export async function testDevice() {
  const { LOWBIT_TEST_BACKEND, LOWBIT_NATIVE_ADDON } = process.env;
  const device = await openDevice(
    LOWBIT_TEST_BACKEND ?? (LOWBIT_NATIVE_ADDON ? 'native' : 'wasm'),
    { threads: 1 },
  );
  afterAll(() => device.close());
  return device;
}
