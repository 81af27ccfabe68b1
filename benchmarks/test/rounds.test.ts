import { afterEach, expect, it, vi } from 'vitest';
import { Budget } from '../src/measure/budget.ts';
import { hasRow, rowOf, measurementsOf } from '../src/measure/measurement.ts';
import { byImportance } from '../src/measure/priority.ts';
import { Rounds } from '../src/measure/rounds.ts';
import { groupCases, planCases } from '../src/plan.ts';
import { builtinWorkloads as workloads } from '../src/workloads/index.ts';

afterEach(() => vi.useRealTimers());

/** Checking a case takes `checkMs(item)` of the fake clock, and fails if its process is stopped. */
function target(backend, checkMs, keepsProcess = false) {
  const error = { cosine: 1, relativeL1: 0, relativeL2: 0, rmse: 0 };
  const checked = { status: 'ok', variant: '', ops: 1, bytesMoved: 1, error, digest: '' };
  const process = { starts: 0, kill: undefined };
  const worker = {
    prepare: (item) =>
      new Promise((resolve) => {
        if (!process.kill) process.starts++;
        process.kill = () => resolve({ status: 'error', reason: 'killed' });
        setTimeout(resolve, checkMs(item), checked);
      }),
    sample: async () => ({ status: 'ok', samplesNs: [5], clock: 'wall' }),
    settle: async () => undefined,
    release: async () => undefined,
    stop: async () => (process.kill = void process.kill?.()),
  };
  return {
    worker,
    keepsProcess,
    process,
    device: { backend, variant: '', threads: 1, kind: 'hardware', name: '' },
  };
}

async function run(targets, seconds) {
  vi.useFakeTimers();
  const groups = groupCases(
    workloads,
    planCases(workloads, { patterns: ['fqt/f32', 'fqt/psq', 'attention', 'optimizer', 'gemm'] }),
  );
  const cases = groups.flat();
  const needs = new Map(cases.map((item) => [item, { bufferBytes: [4], hostBytes: 4 }]));
  const measurements = new Map(cases.map((item) => [item, measurementsOf(item, targets)]));
  const [start, save] = [performance.now(), vi.fn()];
  const options = {
    workloads,
    processes: 3,
    budget: new Budget(seconds),
    peaks: false,
    save,
    onProgress: vi.fn(),
  };
  const running = new Rounds({ groups, needs, targets }, measurements, options)
    .run(byImportance(groups, workloads))
    .then(() => (performance.now() - start) / 1000);
  await vi.runAllTimersAsync();
  const rows = [...measurements.values()]
    .flat()
    .filter(hasRow)
    .map((measurement) => rowOf(measurement, workloads));
  return { took: await running, rows, cases, save };
}

const familiesOf = (rows) =>
  [...new Set(rows.map(({ workload }) => workload.split('/')[0]))].sort();

it('ends within its budget with every main family, and no row fails for being cut', async () => {
  const { took, rows, cases, save } = await run([target('a', () => 2000)], 21);
  expect(took).toBeLessThanOrEqual(21);
  expect(familiesOf(rows)).toEqual(['attention', 'fqt', 'gemm', 'optimizer']);
  expect(rows.length).toBeLessThan(cases.length);
  expect(rows.every(({ status, samplesNs }) => status === 'ok' && samplesNs.length === 1)).toBe(
    true,
  );
  expect(save.mock.calls.length).toBeGreaterThanOrEqual(4);
});

it('does not let a row that never ends take the time of the others', async () => {
  const { took, rows } = await run(
    [target('a', ({ workload }) => (workload === 'fqt/psq' ? 1e8 : 10))],
    60,
  );
  expect(took).toBeLessThanOrEqual(60);
  expect(familiesOf(rows)).toEqual(['attention', 'gemm', 'optimizer']);
  expect(rows.every(({ samplesNs }) => samplesNs.length === 3)).toBe(true);
});

it('comes back to a step that needed more than its share', async () => {
  const { rows, cases } = await run(
    [target('a', ({ workload }) => (workload === 'fqt/psq' ? 25_000 : 10))],
    60,
  );
  expect(rows).toHaveLength(cases.length);
});

it('starts a peer once for each round, and a backend once for each step', async () => {
  const [own, peer] = [target('a', () => 1), target('peer:b', () => 1, true)];
  const { rows, cases } = await run([own, peer]);
  expect(rows.map(({ samplesNs }) => samplesNs.length)).toEqual(Array(2 * cases.length).fill(3));
  expect(peer.process.starts).toBe(3);
  expect(own.process.starts).toBeGreaterThan(12);
});
