import { cast, type Device, dispose, type Tensor, viewAlignment } from '@lowbit/core';
import { expectExact } from './compare.ts';

async function expectValues(
  tensor: Tensor | Promise<ArrayLike<number>>,
  values: number[],
): Promise<void> {
  const read = await (tensor instanceof Promise ? tensor : tensor.read());
  expectExact('values', { inputs: {}, actual: { values: read }, expected: { values } });
}

async function using<T>(
  device: Device,
  make: () => T,
  check: (made: T) => Promise<void>,
): Promise<void> {
  const made = device.scope(make);
  try {
    await check(made);
  } finally {
    dispose(made);
  }
}

/** The promises of a driver that no single kernel shows: copies, and the order of queued work. */
export const driverChecks: Record<string, (device: Device) => Promise<void>> = {
  async 'copies any number of bytes'(device) {
    for (const length of [1, 2, 3, 4, 5, 255, 257, 65_539]) {
      const values = Array.from({ length }, (_, i) => (i * 7 + 1) % 256);
      await using(
        device,
        () => device.tensor(values, [length], 'u8'),
        (x) => expectValues(x, values),
      );
    }
  },

  'copies at once, from part of a larger array'(device) {
    const source = new Float32Array([9, 1, 2, 3, 9]);
    return using(
      device,
      () => device.tensor(source.subarray(1, 4)),
      (x) => (source.fill(7), expectValues(x, [1, 2, 3])),
    );
  },

  'writes and reads a view'(device) {
    const first = viewAlignment / 4;
    return using(
      device,
      () => device.zeros([first + 3]),
      async (whole) => {
        const view = whole.view(viewAlignment, 'f32', [2]);
        view.write([4, 5]);
        await expectValues(view, [4, 5]);
        await expectValues(whole, [...new Array<number>(first).fill(0), 4, 5, 0]);
      },
    );
  },

  'clears a reused buffer'(device) {
    device.tensor([1, 2, 3], [3], 'i8').dispose();
    return using(
      device,
      () => device.zeros([3], 'i8'),
      (x) => expectValues(x, [0, 0, 0]),
    );
  },

  'keeps writes, launches and frees in order'(device) {
    const count = 300;
    return using(
      device,
      () =>
        Array.from({ length: count }, (_, i) =>
          device.scope(() => cast(cast(device.tensor([i, -i]), 'f16'), 'f32')),
        ),
      async (results) => {
        await Promise.all([0, 1, 150, count - 1].map((i) => expectValues(results[i], [i, -i])));
      },
    );
  },

  'reads what a tensor held at the call'(device) {
    return using(
      device,
      () => device.tensor([1, 2]),
      async (x) => {
        const earlier = x.read();
        x.write([3, 4]);
        await Promise.all([expectValues(earlier, [1, 2]), expectValues(x, [3, 4])]);
      },
    );
  },

  'reads a tensor whose memory is reused before the read is awaited'(device) {
    const x = device.tensor([1, 2]);
    const earlier = x.read();
    x.dispose();
    return using(
      device,
      () => cast(device.tensor([3, 4], [2], 'f16'), 'f32'),
      async (y) => {
        await Promise.all([expectValues(earlier, [1, 2]), expectValues(y, [3, 4])]);
      },
    );
  },
};
