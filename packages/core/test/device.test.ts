import { reference } from '@lowbit/reference';
import { beforeEach, describe, expect, it } from 'vitest';
import { cast, Device, dispose, LowbitError, matmul, quantize } from '../src/index.ts';

let device;
beforeEach(async () => {
  device = await Device.open(reference);
});

describe('lifetimes', () => {
  it('frees what a scope does not return, at every depth and on a throw', () => {
    const kept = device.scope(() => {
      const inner = device.scope(() => ({
        parts: [device.zeros([4]), device.zeros([8]).reshape([2, 4])],
      }));
      return inner.parts[1];
    });
    expect(device.memory().liveBytes).toBe(32);
    expect(() => device.scope(() => matmul(device.zeros([2, 3]), kept))).toThrow(
      /summed axes have 3 and/,
    );
    kept.dispose();
    kept.dispose();
    expect(device.memory().liveBytes).toBe(0);
  });

  it('lets a kept tensor outlive every scope', async () => {
    let kept;
    device.scope(() => device.scope(() => void (kept = device.keep(device.tensor([1])))));
    expect([...(await kept.read())]).toEqual([1]);
  });

  it('refuses asynchronous work in a scope', () => {
    expect(() => device.scope(async () => device.zeros([1]))).toThrow(/synchronous/);
  });

  it('allocates nothing new in a repeated step, and bounds its pool when shapes change', () => {
    const x = device.zeros([8, 8]);
    const step = () => dispose(quantize(x, { kind: 'affine', bits: 4, per: 'row' }));
    step();
    const { allocations } = device.memory();
    for (let i = 0; i < 10; i++) step();
    expect(device.memory().allocations).toBe(allocations);
    for (let length = 1000; length < 1200; length++) device.zeros([length]).dispose();
    expect(device.memory().pooledBytes).toBeLessThanOrEqual(3 * device.memory().peakBytes);
  });

  it('gives idle buffers back when memory runs out', async () => {
    const driver = await reference.open({});
    let room = 100;
    const alloc = (bytes) => {
      if (bytes > room) throw new LowbitError('out-of-memory', 'full');
      room -= bytes;
      return driver.alloc(bytes);
    };
    const small = await Device.open({
      name: 'small',
      open: async () => ({ ...driver, alloc, free: ({ length }) => (room += length) }),
    });
    small.zeros([20]).dispose();
    expect(small.zeros([21]).byteLength).toBe(84);
    expect(() => small.zeros([20])).toThrow('full');
  });
});

describe('misuse', () => {
  it('is named after dispose and after close', async () => {
    const [x, y] = [device.zeros([2]), device.zeros([2])];
    const reshaped = x.reshape([1, 2]);
    x.dispose();
    expect(() => cast(reshaped, 'f16')).toThrow('the tensor f32 [1, 2] has been disposed');
    await device.close();
    await expect(y.read()).rejects.toMatchObject({
      code: 'disposed',
      message: 'the reference device has been closed',
    });
  });

  it('is named for a tensor of another device', async () => {
    const other = await Device.open(reference);
    expect(() => matmul(device.zeros([1, 1]), other.zeros([1, 1]))).toThrow(
      /b of gemm is on another device/,
    );
  });

  it.each([
    [(d) => d.tensor([1, 2, 3], [2, 2]), 'f32 [2, 2] needs 4 values, not 3'],
    [(d) => d.zeros([2, 0]), /size of an axis/],
    [(d) => d.zeros([2], 'f64'), /dtype must be one of/],
    [(d) => d.zeros([2 ** 20, 2 ** 20]), /needs 4398046511104 bytes/],
    [(d) => d.tensor([128], [1], 'i8'), /element 0 is 128/],
    [(d) => quantize(d.zeros([2]), { kind: 'symmetric', bits: 9, per: 'row' }), /bits must be/],
    [
      (d) =>
        quantize(d.zeros([2]), { kind: 'affine', bits: 8, per: 'row', rounding: 'stochastic' }),
      /random source/,
    ],
    [
      (d) => d.run({ op: 'center', batch: 1, rows: 1, cols: 2 }, { x: d.zeros([3]) }),
      /must hold 2 f32 elements/,
    ],
    [
      (d, x = d.zeros([2])) => d.run({ op: 'center', batch: 1, rows: 1, cols: 2 }, { x, y: x }),
      /must not share memory/,
    ],
  ])('gets a clear error: %s', (misuse, message) => {
    expect(() => device.scope(() => misuse(device))).toThrow(message);
    expect(device.memory().liveBytes).toBe(0);
  });
});
