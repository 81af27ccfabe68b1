import { Device } from '@lowbit/core';
import { reference } from '@lowbit/reference';
import { describe, expect, it } from 'vitest';
import { type Timing, virtualClock } from '../../packages/select/test/virtual-clock.ts';
import { deviceTarget } from '../src/workers/routes.ts';
import { Sampler } from '../src/workers/sampler.ts';

const runMs = 0.05;

/** `deviceNs` turns a batch's true time into what the device's clock reads. */
async function mockGpu(timing: Timing, deviceNs?: (trueNs: number) => number, prepared = {}) {
  const queue = virtualClock().queue(timing);
  const driver = await reference.open({});
  const timeNs = async (enqueue) => (enqueue(), deviceNs(1e6 * (await queue.finish())));
  const device = await Device.open({
    name: 'mock',
    open: async () => ({ ...driver, finish: queue.finish, timeNs: deviceNs && timeNs }),
  });
  const workload = { prepare: () => ({ run: () => queue.add(runMs), ...prepared }) };
  const [start] = Object.values(await deviceTarget(device).routes(workload, {}));
  const route = await start();
  const sampler = new Sampler(route, { warmUpMs: 8, batchMs: 1 });
  return async () => {
    const ratios = (await sampler.sample(16)).map((ns) => ns / (runMs * 1e6));
    return { clock: route.clock(), least: Math.min(...ratios), most: Math.max(...ratios) };
  };
}

const within = (clock: string, share: number) => ({
  clock,
  least: expect.toSatisfy((ratio) => ratio > 0.98),
  most: expect.toSatisfy((ratio) => ratio <= 1 + share),
});

describe.each([
  ['a short round trip', { latencyMs: 0.3 }],
  ['polling every 100 ms', { pollMs: 100 }],
])('samples of a GPU with %s', (_, timing) => {
  it("use the device's clock", async () => {
    const sample = await mockGpu(timing, (ns) => ns);
    expect(await sample()).toEqual(within('device', 1e-5));
  });

  it('keep a coarse clock that reads zero for one run', async () => {
    const sample = await mockGpu(timing, (ns) => Math.floor(ns / 65_536) * 65_536);
    expect(await sample()).toMatchObject({ clock: 'device', least: expect.closeTo(1, 0.8) });
  });

  it.each([
    ['absent', undefined],
    ['zero', () => 0],
    ['negative', (ns) => -ns],
    ['not a number', () => NaN],
    ['above the wall time', (ns) => ns + 1e15],
  ])('use the wall clock, and hide the round trip, if that is %s', async (_, deviceNs) => {
    const sample = await mockGpu(timing, deviceNs);
    expect(await sample()).toEqual(within('wall', 0.053));
  });

  it("stay on the wall clock after the device's has failed once", async () => {
    let failures = 0;
    const sample = await mockGpu(timing, (ns) => (failures-- > 0 ? 0 : ns));
    expect(await sample()).toMatchObject({ clock: 'device' });
    failures = 1;
    expect(await sample()).toEqual(within('wall', 0.053));
    expect(await sample()).toEqual(within('wall', 0.053));
  });
});
