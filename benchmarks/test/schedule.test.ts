import { expect, it, vi } from 'vitest';
import { measurementsOf } from '../src/measure/measurement.ts';
import { measureGroup, measureRound } from '../src/measure/schedule.ts';
import { planCases } from '../src/plan.ts';
import type { Target } from '../src/target.ts';
import type { Worker } from '../src/workers/client.ts';
import { fastestOf } from '../src/workers/sampler.ts';
import { WorkerServer } from '../src/workers/server.ts';
import { builtinWorkloads as workloads } from '../src/workloads/index.ts';

function target(backend: string, log: string[], threads = 1): Target {
  const error = { cosine: 1, relativeL1: 0, relativeL2: 0, rmse: 0 };
  const worker = {
    open: () => Promise.reject(new Error('not needed')),
    prepare: async () => ({ status: 'ok', variant: '', ops: 1, bytesMoved: 1, error, digest: '' }),
    sample: async () => (log.push(backend), { status: 'ok', samplesNs: [5], clock: 'wall' }),
    settle: async () => log.push('.'),
    stop: async () => log.push('|'),
  } as unknown as Worker;
  return { worker, device: { backend, variant: '', threads, kind: 'hardware', name: '' } };
}

it('takes turns of four passes back and forth, lets thread pools settle, and starts afresh for each round', async () => {
  const log: string[] = [];
  const cases = planCases(workloads, { patterns: ['gemm/f32', 'gemm/int8'] });
  const rows = await measureGroup(cases, [target('a', log, 2), target('b', log, 2)], {
    workloads,
    processes: 2,
  });
  const [forth, back] = ['aa.bb.', 'bb.aa.'].map((pass) => pass.repeat(4));
  expect(log.join('')).toBe(`..${forth}${back}${forth}||..${back}${forth}${back}||`);
  expect(rows.map(({ samplesNs }) => samplesNs?.map(({ length }) => length))).toEqual(
    Array(4).fill([12, 12]),
  );
});

it("keeps each turn's quickest sample, under an ID that only the rows of that round share", async () => {
  const [a, b] = [target('a', []), target('b', [])];
  let calls = 0;
  a.worker.sample = async () => ({ status: 'ok', samplesNs: [99, ++calls], clock: 'wall' });
  const cases = planCases(workloads, { patterns: ['gemm/f32'] });
  const run = () => measureGroup(cases, [a, b], { workloads, processes: 2 });
  const rows = [...(await run()), ...(await run())];
  expect(Object.values(rows[0].turnsNs)).toEqual([
    [1, 5, 9],
    [13, 17, 21],
  ]);
  const ids = rows.map(({ turnsNs }) => Object.keys(turnsNs));
  expect(ids[1]).toEqual(ids[0]);
  expect(new Set(ids.flat()).size).toBe(4);
});

it('spreads the few runs of a slow row over all the turns', async () => {
  const log: string[] = [];
  const [quick, slow] = [target('q', log), target('s', log)];
  slow.worker.sample = async () => (
    log.push('s'),
    { status: 'ok', samplesNs: [130e6], clock: 'wall' }
  );
  const cases = planCases(workloads, { patterns: ['gemm/f32'] });
  const rows = await measureGroup(cases, [quick, slow], { workloads, processes: 1, turns: 8 });
  expect(rows.map(({ turnsNs }) => Object.values(turnsNs))).toEqual([
    [Array(8).fill(5)],
    [[130e6, null, null, 130e6, null, null, 130e6, null]],
  ]);
});

it('does not take a row that once stalled for a slow one', async () => {
  const stalling = target('s', []);
  let calls = 0;
  stalling.worker.sample = async () => ({ status: 'ok', samplesNs: [++calls === 13 ? 1e9 : 5] });
  const cases = planCases(workloads, { patterns: ['gemm/f32'] });
  const [row] = await measureGroup(cases, [stalling], { workloads, processes: 2 });
  expect(Object.values(row.turnsNs).flat()).toEqual(Array(6).fill(5));
});

it('keeps what a round had timed when it is cut short, unless it is an extra one', async () => {
  const [item] = planCases(workloads, { patterns: ['gemm/f32'] });
  for (const isExtra of [false, true]) {
    const [cut, stopper] = [target('c', []), new AbortController()];
    cut.worker.sample = async () => (stopper.abort(), { status: 'ok', samplesNs: [5] });
    const rows = measurementsOf(item, [cut]);
    const round = measureRound(rows, 0, { workloads, isExtra, signal: stopper.signal });
    await expect(round).rejects.toThrow('aborted');
    expect(rows[0].samplesNs).toEqual(isExtra ? [] : [[5]]);
  }
});

it.each([
  [3, 2],
  [200, 5],
])('with %i turns, gives a very slow row %i of five processes', async (turns, processes) => {
  const slow = target('s', []);
  slow.worker.sample = async () => ({ status: 'ok', samplesNs: [4e9], clock: 'wall' });
  const cases = planCases(workloads, { patterns: ['gemm/f32'] });
  const [row] = await measureGroup(cases, [slow], { workloads, processes: 5, turns });
  expect(row.samplesNs).toHaveLength(processes);
});

it('finds the fastest route through a slow spell, and gives up on a far slower one', async () => {
  let calls = 0;
  const route = (ns: number) => {
    const sample = vi.fn(async () => [++calls <= 1 || calls === 4 ? 1.8 * ns : ns]);
    return { sampler: { sample } };
  };
  const routes = [route(10), route(12), route(100)];
  expect(await fastestOf(routes)).toBe(routes[0]);
  expect(routes[2].sampler.sample).toHaveBeenCalledTimes(2);
});

it('keeps a row whose other route fails only when it is timed', async () => {
  const [item] = planCases(workloads, { patterns: ['gemm/f32'], set: { m: [1], n: [1], k: [1] } });
  const route = (timeNs) => () => ({ outputs: async () => ({}), timeNs });
  const routes = {
    broken: route(() => Promise.reject(new Error('out of memory'))),
    sound: route(async (count) => 2e6 * count),
  };
  const server = new WorkerServer({
    open: async () => ({ info: { backend: 'peer:mock' }, routes: () => routes }),
    workloads: workloads.map((workload) => ({ ...workload, check: () => ({}) })),
    sampling: { warmUpMs: 0, batchMs: 1 },
  });
  expect(await server.prepare(item)).toMatchObject({ status: 'ok', variant: 'sound' });
});
