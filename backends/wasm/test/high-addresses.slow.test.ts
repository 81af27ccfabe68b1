import { runConformance } from '@lowbit/conformance';
import { sampleFilter } from '@lowbit/conformance/sample';
import { type Backend, cast, type Driver } from '@lowbit/core';
import { wasm } from '@lowbit/wasm';
import { expect, test } from 'vitest';
import { openForTest } from '../../cpu-kernels/test/backend-suite.ts';
import { expectConformant } from '../../cpu-kernels/test/support.ts';

/** From here on, a pointer is negative as an i32. */
const signBit = 2 ** 31;

/** The memory below is taken but never touched, so it costs next to nothing. */
const crowded: Backend = {
  name: 'wasm',
  async open(options) {
    const driver = (await wasm.open(options)) as Driver<number>;
    const alloc = driver.alloc.bind(driver);
    for (const bytes of [2 ** 30, 2 ** 30]) alloc(bytes);
    driver.alloc = (bytes) => {
      let address = alloc(bytes);
      while (address < signBit) address = alloc(bytes);
      return address;
    };
    return driver;
  },
};

test.each([1, 2])('every op conforms past 2 GiB, on %i threads', async (threads) => {
  const device = await openForTest(crowded, { threads });
  expectConformant(await runConformance(device, { filter: sampleFilter(12) }));
});

test('a tensor may lie across 2 GiB', async () => {
  const device = await openForTest(wasm, { threads: 2 });
  // The pool does not round powers of two. These add up to 32 MiB short of 2 GiB.
  for (let power = 30; power >= 25; power--) device.empty([2 ** power], 'u8');
  const values = new Float32Array(2 ** 24).map((_, i) => i % 2039);
  const x = device.tensor(values);
  expect(x.region.buffer).toBeLessThan(signBit);
  expect(x.region.buffer).toBeGreaterThan(signBit - x.byteLength);
  const back = await cast(cast(x, 'f16'), 'f32').readBytes();
  expect(Buffer.compare(back, new Uint8Array(values.buffer))).toBe(0);
});
