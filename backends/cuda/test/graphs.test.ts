// What a step asks of the driver, on a GPU that only notes its calls.
import { assign, compute, Device, lazy, type Tensor } from '@lowbit/core';
import { afterEach, expect, it, vi } from 'vitest';
import { recordingCuda } from './recording-gpu.ts';

async function open() {
  const { driver, calls } = recordingCuda();
  const device = await Device.open({ name: 'cuda', open: async () => driver });
  const callsOf = (work: () => unknown) => {
    calls.length = 0;
    device.scope(() => void work());
    return [...calls];
  };
  return { device, callsOf, x: device.zeros([8]) };
}

/** `length` launches, whose temporaries are freed in another order than they were made in. */
function chain(x: Tensor, length: number, last = 1): void {
  let y = x;
  for (let index = 1; index < length; index++) y = compute(lazy(y).add(1));
  assign(x, lazy(y).mul(last));
}

const times = (count: number, call: string) => new Array<string>(count).fill(call);

afterEach(() => void vi.unstubAllEnvs());

it('launches a repeated step as a graph, and changes only the nodes that differ', async () => {
  const { callsOf, x } = await open();
  for (let step = 0; step < 3; step++) callsOf(() => chain(x, 9));
  expect(callsOf(() => chain(x, 9))).toEqual(['launchGraph']);
  expect(callsOf(() => chain(x, 9, 2))).toEqual(['setGraphNode', 'launchGraph']);
  expect(callsOf(() => chain(x, 9, 2))).toEqual(['launchGraph']);
  expect(callsOf(() => chain(x, 7))).toEqual(times(7, 'launch'));
});

it('holds clears and small uploads in the graph, and counts its work', async () => {
  const { device, callsOf, x } = await open();
  const step = (value: number) => () => {
    assign(x, lazy(device.zeros([8])).add(device.tensor([value])));
    chain(x, 4);
  };
  for (let index = 0; index < 3; index++) callsOf(step(1));
  const before = device.workCounts();
  expect(callsOf(step(2))).toEqual(['setGraphNode', 'launchGraph']);
  expect(device.workCounts()).toEqual({
    launches: before.launches + 7,
    driverCalls: before.driverCalls + 2,
  });
});

it('starts the GPU before a long step has ended', async () => {
  const { callsOf, x } = await open();
  for (let step = 0; step < 3; step++) callsOf(() => chain(x, 1100));
  expect(callsOf(() => chain(x, 1100))).toEqual(times(3, 'launchGraph'));
});

it('sends what came before a read, a long upload or a free', async () => {
  const { device, callsOf, x } = await open();
  const long = device.empty([2 ** 14]);
  const around = (between: () => unknown) => () => (assign(x, 1), between(), assign(x, 2));
  callsOf(around(() => device.empty([3]).dispose()));
  expect(callsOf(around(() => device.trim()))).toEqual(['launch', 'free', 'launch']);
  expect(callsOf(around(() => x.read()))).toEqual(['launch', 'download', 'launch']);
  expect(callsOf(around(() => long.write(new Float32Array(long.length))))).toEqual([
    'launch',
    'upload',
    'launch',
  ]);
});

it('keeps a bounded number of graphs, and rebuilds none in a loop that has more', async () => {
  const { callsOf, x } = await open();
  const round = (first: number) =>
    Array.from({ length: 70 }, (_, index) => callsOf(() => chain(x, first + index))).flat();
  const count = (calls: string[], name: string) => calls.filter((call) => call === name).length;
  expect(count([...round(4), ...round(4), ...round(4)], 'createGraph')).toBe(64);
  expect(round(4)).not.toContain('createGraph');
  const later = [...round(74), ...round(74)];
  expect([count(later, 'destroyGraph'), count(later, 'createGraph')]).toEqual([64, 64]);
});

it('makes no graph under LOWBIT_CUDA_GRAPHS=0', async () => {
  vi.stubEnv('LOWBIT_CUDA_GRAPHS', '0');
  const { callsOf, x } = await open();
  for (let step = 0; step < 3; step++) callsOf(() => chain(x, 9));
  expect(callsOf(() => chain(x, 9))).toEqual(times(9, 'launch'));
});
