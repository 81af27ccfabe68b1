// On a CPU backend a buffer is a raw address, so a missed check would be a crash or a stray write.
import {
  assign,
  type Backend,
  cast,
  compute,
  concat,
  dequantize,
  Device,
  gather,
  hadamard,
  lazy,
  matmul,
  permute,
  prepack,
  quantize,
  reduce,
  slice,
  type Tensor,
} from '@lowbit/core';
import { describe, expect, onTestFinished, test } from 'vitest';

const scheme = { kind: 'symmetric', bits: 8, per: 'row' } as const;
const ones = (device: Device) => device.tensor(new Float32Array(16).fill(1), [4, 4]);

const uses: Record<string, (x: Tensor) => unknown> = {
  read: (x) => x.read(),
  write: (x) => x.write(new Float32Array(16)),
  reshape: (x) => x.reshape([16]),
  cast: (x) => cast(x, 'f16'),
  quantize: (x) => quantize(x, scheme),
  reduce: (x) => reduce('sum', x),
  hadamard: (x) => hadamard(x),
  permute: (x) => permute(x, [1, 0]),
  slice: (x) => slice(x, 0, 1, 3),
};

/** `own` is alive. */
const joins: Record<string, (x: Tensor, own: Tensor) => unknown> = {
  matmul: (x, own) => matmul(own, x),
  compute: (x, own) => compute(lazy(own).add(x)),
  'assign from': (x, own) => assign(own, lazy(x)),
  'assign to': (x, own) => assign(x, lazy(own)),
  concat: (x, own) => concat([own, x], 0),
  gather: (x, own) => gather(x, own.device.tensor([0], [1], 'i32')),
  dequantize: (x, own) => dequantize({ ...quantize(own.reshape([16, 1]), scheme), scales: x }),
};

export function testMisuse(backend: Backend): void {
  async function open(): Promise<Device> {
    const device = await Device.open(backend, { threads: 1 });
    onTestFinished(() => device.close());
    return device;
  }

  async function expectRefusals(calls: typeof joins, x: Tensor, own: Tensor, message: RegExp) {
    for (const [name, call] of Object.entries(calls))
      await expect((async () => call(x, own))(), name).rejects.toThrow(message);
  }

  describe('misuse', () => {
    test('a disposed tensor is refused, and the next owner of its memory is untouched', async () => {
      const device = await open();
      const x = ones(device);
      const { buffer } = x.region;
      x.dispose();
      const heir = ones(device);
      expect(heir.region.buffer).toBe(buffer);
      x.dispose();
      await expectRefusals({ ...uses, ...joins }, x, heir, /has been disposed/);
      device.zeros([4, 4]);
      expect([...(await heir.read())]).toEqual(new Array(16).fill(1));
    });

    test('a closed device is refused, but ends the read that was under way', async () => {
      const device = await open();
      const [x, own] = [ones(device), ones(device)];
      const reading = x.read();
      await device.close();
      expect((await reading)[15]).toBe(1);
      await expectRefusals({ ...uses, ...joins }, x, own, /has been closed/);
      await expect(device.finish()).rejects.toThrow(/has been closed/);
      x.dispose();
    });

    test('a tensor of another device is refused', async () => {
      const [x, own] = [ones(await open()), ones(await open())];
      await expectRefusals(joins, x, own, /another device/);
      const packed = prepack(quantize(x, scheme));
      expect(() => matmul(quantize(own, scheme), packed)).toThrow(/another device/);
    });
  });
}
