import { reference } from '@lowbit/reference';
import { describe, expect, it } from 'vitest';
import { Device, LowbitError } from '../src/index.ts';

const spec = { op: 'center-quantize', batch: 1, rows: 2, cols: 2, groupRows: 2 } as const;

/** The reference with some kernels replaced, and the ops that it has been asked to prepare. */
async function deviceWith(changes = {}) {
  const driver = await reference.open({});
  const prepared: string[] = [];
  const kernels = Object.entries({ ...driver.kernels, ...changes })
    .filter(([, prepare]) => prepare)
    .map(([op, prepare]) => [op, (part) => (prepared.push(op), prepare(part))]);
  const open = async () => ({ ...driver, kernels: Object.fromEntries(kernels) });
  return { device: await Device.open({ name: 'changed', open }), prepared };
}

const operandsOn = (device: Device) => ({
  x: device.tensor([1, 10, 3, 18], [2, 2]),
  codes: device.empty([4, 1], 'i8'),
  scales: device.empty([]),
});

const refuse = (code) => () => {
  throw new LowbitError(code, 'not at this size');
};

describe('a fused op', () => {
  it.each([
    ['lacks it', {}, ['center-quantize']],
    ['refuses its spec', { 'center-quantize': refuse('unsupported') }, ['center-quantize']],
    ['lacks a fused part too', { center: undefined }, ['center', 'center-quantize']],
  ])('runs as its decomposition on a backend that %s', async (_, changes, decomposed) => {
    const { device, prepared } = await deviceWith(changes);
    const operands = operandsOn(device);
    const { liveBytes } = device.memory();
    expect(device.supports(spec)).toEqual({ ok: true });
    expect(prepared.splice(0)).toContain('quantize');
    expect(device.decomposedRuns.size).toBe(0);
    device.run(spec, operands);
    expect([...(await operands.codes.read())]).toEqual([-32, -127, 32, 127]);
    expect([...(await operands.scales.read())]).toEqual([Math.fround(4 / 127)]);
    expect(prepared).toEqual([]);
    expect([...device.decomposedRuns.keys()]).toEqual(decomposed);
    expect(device.memory().liveBytes).toBe(liveBytes);
  });

  it("runs as the backend's own kernel where there is one", async () => {
    const { device, prepared } = await deviceWith({ 'center-quantize': () => ({ launch() {} }) });
    device.run(spec, operandsOn(device));
    expect(prepared).toEqual(['center-quantize']);
    expect(device.decomposedRuns.size).toBe(0);
  });

  it('hides no other failure of that kernel', async () => {
    const { device } = await deviceWith({ 'center-quantize': refuse('device-failure') });
    expect(() => device.run(spec, operandsOn(device))).toThrow('not at this size');
  });

  it('is unsupported where a part is, and names the part', async () => {
    const { device } = await deviceWith({ quantize: undefined });
    expect(device.supports(spec)).toEqual({
      ok: false,
      reason: expect.stringMatching(
        /no center-quantize kernel .*: reference has no quantize kernel/,
      ),
    });
  });

  it('has its operands checked under its own name', async () => {
    const { device } = await deviceWith();
    expect(() => device.run(spec, { ...operandsOn(device), x: device.zeros([3]) })).toThrow(
      'x of center-quantize must hold 4 f32 elements',
    );
  });
});
