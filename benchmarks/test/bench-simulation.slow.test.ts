// The intervals of `bench`, from its real scheduler on simulated machines with a simulated clock.
import { normalValues } from '@lowbit/core';
import { compare } from '@lowbit/reports';
import { halfWidth } from '@lowbit/reports/statistics';
import { median } from 'simple-statistics';
import { afterEach, expect, it, vi } from 'vitest';
import { Budget } from '../src/measure/budget.ts';
import { measurementsOf, rowOf } from '../src/measure/measurement.ts';
import { Rounds } from '../src/measure/rounds.ts';
import { planCases } from '../src/plan.ts';
import { builtinWorkloads as workloads } from '../src/workloads/index.ts';

afterEach(() => vi.unstubAllGlobals());

/** Standard deviations of the logarithm of time, and whether one sample in six is preempted. */
const quiet = { process: 0.005, sample: 0.01, load: 0, preempts: false };
const busy = { process: 0.025, sample: 0.03, load: 0.3, preempts: true };

const cases = planCases(workloads, { patterns: ['gemm/f32', 'gemm/int8'] });
const needs = new Map(cases.map((item) => [item, { bufferBytes: [4], hostBytes: 4 }]));
const trueRatio = 2;

async function simulate(seed, noise, { seconds, narrows = true, runMs = 4, startMs = 300 } = {}) {
  let [values, used, stream] = [[], 0, 0];
  const normal = () => {
    if (used === values.length) [values, used] = [normalValues(256, { seed, stream: stream++ }), 0];
    return values[used++];
  };
  let [clock, load] = [0, 0];
  // Not a spy, which would record every call.
  vi.stubGlobal('performance', { now: () => clock });
  const bias = new Map();
  const worker = {
    async prepare(item) {
      clock += startMs;
      bias.set(item, noise.process * normal());
      return { status: 'ok', variant: '', digest: '', ops: 1, bytesMoved: 1, error: {} };
    },
    async sample(item) {
      load = 0.995 * load + 0.1 * noise.load * normal();
      const waitMs = noise.preempts && normal() > 0.97 ? 4 : 0;
      const workMs = item === cases[0] ? runMs : runMs / trueRatio;
      const ms = workMs * Math.exp(bias.get(item) + load + noise.sample * normal()) + waitMs;
      clock += ms;
      return { status: 'ok', samplesNs: [1e6 * ms], clock: 'wall' };
    },
    settle: async () => undefined,
    stop: async () => void (load = noise.load * normal()),
  };
  const targets = [{ worker, device: { backend: 'a', variant: '', threads: 1, kind: 'hardware' } }];
  const measurements = new Map(cases.map((item) => [item, measurementsOf(item, targets)]));
  const nothing = () => undefined;
  const options = { workloads, processes: 5, narrows, save: nothing, onProgress: nothing };
  await new Rounds({ groups: [cases], needs, targets }, measurements, {
    ...options,
    budget: new Budget(seconds),
  }).run({ steps: [cases], leading: 1 });
  const rows = [...measurements.values()].map(([measurement]) => rowOf(measurement, workloads));
  const overF32 = (results) =>
    compare([{ name: '', results: { schema: 1, machine: {}, results } }]).rows[1].overF32;
  return {
    paired: overF32(rows),
    unpaired: overF32(rows.map((row) => ({ ...row, turnsNs: undefined }))),
    rounds: rows[1].samplesNs.length,
    turns: Object.values(rows[0].turnsNs),
    seconds: clock / 1000,
  };
}

async function simulateMany(count, noise, options) {
  const runs = [];
  for (let seed = 0; seed < count; seed++) runs.push(await simulate(seed, noise, options));
  const covering = runs.filter(({ paired: { low, high } }) => low < trueRatio && trueRatio < high);
  const width = (way) => median(runs.map((run) => halfWidth(run[way])));
  return {
    coverage: covering.length / count,
    paired: width('paired'),
    unpaired: width('unpaired'),
  };
}

// Stopping early does the most harm where five rounds are narrow enough only by luck.
it.each([0.025, 0.05])(
  'holds the true ratio 19 times in 20 though it stops when narrow, with processes %f apart',
  async (process) => {
    const count = 300;
    const { coverage, paired, unpaired } = await simulateMany(
      count,
      { ...busy, process },
      { seconds: 600 },
    );
    const standardError = Math.sqrt((0.95 * 0.05) / count);
    expect(coverage).toBeGreaterThan(0.95 - 2 * standardError);
    expect(paired).toBeLessThan(0.05);
    expect(unpaired).toBeGreaterThan(4 * paired);
  },
);

it('takes no more rounds on a quiet machine, or when their count is fixed', async () => {
  expect((await simulate(1, quiet, { seconds: 600 })).rounds).toBe(5);
  expect((await simulate(1, { ...busy, process: 1 }, { narrows: false })).rounds).toBe(5);
});

it('gives an interval that stays wide the rest of the budget, up to 60 rounds', async () => {
  const wild = { ...busy, process: 0.3 };
  const { seconds } = await simulate(1, wild, { seconds: 20 });
  expect(seconds).toBeGreaterThan(17);
  expect(seconds).toBeLessThan(20);
  expect((await simulate(1, wild, { seconds: 600 })).rounds).toBe(60);
});

it('starts no round after a tenth more time, in a long run with no budget', async () => {
  const [fixed, narrowed] = [
    await simulate(1, { ...busy, process: 0.3 }, { startMs: 20_000, narrows: false }),
    await simulate(1, { ...busy, process: 0.3 }, { startMs: 20_000 }),
  ];
  expect(narrowed.rounds).toBe(fixed.rounds + 1);
});

it('times a slow row in three of an extra round’s six turns', async () => {
  const { turns } = await simulate(1, { ...quiet, process: 0.1 }, { seconds: 600, runMs: 300 });
  expect(turns[4]).toEqual([expect.any(Number), null, null]);
  expect(turns[5]).toEqual([...Array(3).fill(expect.any(Number)), null, null, null]);
});
