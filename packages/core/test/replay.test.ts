import { reference } from '@lowbit/reference';
import { expect, it } from 'vitest';
import {
  compute,
  Device,
  gather,
  lazy,
  paste,
  Replay,
  type Tensor,
  uniform,
} from '../src/index.ts';

/** `runs` counts how often the step's own code has run. */
async function replayOf(step: (x: Tensor, position: number) => Tensor) {
  const device = await Device.open(reference);
  const x = device.tensor([10, 11, 12, 13, 14, 15, 16, 17]);
  const state = { position: 0, runs: 0, replays: 0 };
  const work = () => (state.runs++, step(x, state.position));
  const replay = new Replay(device, work, () => state.replays++);
  const at = async (position: number) => [
    ...(await replay.run((state.position = position)).read()),
  ];
  return { device, x, state, replay, at };
}

const pick = (x: Tensor, index: number) => gather(x, x.device.tensor([index], [1], 'i32'));

it('follows the position through uploads and scalars, and sees new contents', async () => {
  const { at, state, x } = await replayOf((x, position) => {
    const y = x.device.zeros([8]);
    paste(y, pick(x, position), 0, position, { anyStart: true });
    return y;
  });
  for (const position of [1, 2, 3, 7, 1]) {
    const expected = new Array(8).fill(0).with(position, 10 + position);
    expect(await at(position)).toEqual(expected);
  }
  x.write([0, 0, 5, 0, 0, 0, 0, 0]);
  expect(await at(2)).toEqual([0, 0, 5, 0, 0, 0, 0, 0]);
  expect(state).toMatchObject({ runs: 3, replays: 3 });
});

it('draws the random numbers of each position', async () => {
  const noisy = (x: Tensor, step: number) => compute(uniform({ seed: 1, step: 2 * step }).add(x));
  const { at, state, x } = await replayOf(noisy);
  for (const position of [0, 1, 2, 3, 9])
    expect(await at(position)).toEqual([...(await noisy(x, position).read())]);
  expect(state.replays).toBe(2);
});

it('leaves a position out of range to the step, which refuses it', async () => {
  const { at } = await replayOf((x, position) => {
    const y = x.device.zeros([8]);
    paste(y, x.device.zeros([1]), 0, position, { anyStart: true });
    return y;
  });
  for (const position of [4, 5, 6, 7]) await at(position);
  await expect(at(8)).rejects.toMatchObject({ code: 'bad-input' });
});

it('takes runs at one position to stand for no other', async () => {
  const { at, state } = await replayOf(pick);
  for (const position of [3, 3, 3, 3, 4]) expect(await at(position)).toEqual([10 + position]);
  expect(state.runs).toBe(4);
});

it.each<[string, (x: Tensor, position: number) => Tensor]>([
  ['a float that changes', (x, position) => compute(lazy(pick(x, 0)).add(position))],
  ['an index off any line', (x, position) => pick(x, [0, 1, 3, 4, 7][position])],
  ['a read', (x) => (void x.read(), pick(x, 0))],
  ['a tensor that is kept', (x) => (x.device.keep(compute(x)), pick(x, 0))],
])('never replays a step with %s', async (_, step) => {
  const { at, state } = await replayOf(step);
  for (const position of [0, 1, 2, 3, 4]) await at(position);
  expect(state.replays).toBe(0);
});

it('holds its buffers against other work, and gives them back', async () => {
  const { at, device, replay, x } = await replayOf((x) =>
    compute(lazy(compute(lazy(x).mul(2))).add(1)),
  );
  const { liveBytes } = device.memory();
  for (const position of [0, 1, 2]) await at(position);
  const other = device.zeros([8]);
  device.trim();
  expect((await at(3))[0]).toBe(21);
  expect([...(await other.read())]).toEqual(new Array(8).fill(0));
  other.dispose();
  x.dispose();
  await expect(at(4)).rejects.toMatchObject({ code: 'disposed' });
  replay.dispose();
  expect(device.memory().liveBytes).toBe(liveBytes - x.byteLength);
});
