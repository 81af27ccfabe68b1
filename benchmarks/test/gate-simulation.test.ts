// The gate's statistics, on simulated machines with a simulated clock.
import { gateFiles } from '@lowbit/benchmarks/gate/from-files';
import { comparePaired, type WorkerPair } from '@lowbit/benchmarks/gate/paired';
import { fails, outcomeOf } from '@lowbit/benchmarks/gate/verdicts';
import type { Worker } from '@lowbit/benchmarks/workers/client';
import { normalValues } from '@lowbit/core';
import { describe, expect, test } from 'vitest';
import { row, source } from '../../reports/test/fixtures.ts';

/** Standard deviations of the logarithm of time, and how often a process is held up by half. */
const quiet = { process: 0.012, sample: 0.02, load: 0, heldUp: 0 };
const noisy = { process: 0.025, sample: 0.06, load: 0.3, heldUp: 0.05 };
type Noise = typeof quiet;

function normals(seed: number): () => number {
  let [values, used, block] = [new Float32Array(), 0, 0];
  return () => {
    if (used === values.length) [values, used] = [normalValues(1024, { seed, stream: block++ }), 0];
    return values[used++];
  };
}

/** Eight rows, of which the head's first takes `factor` times as long. */
async function simulate(seed: number, noise: Noise, factor: number, change: Partial<Worker> = {}) {
  const normal = normals(seed);
  const rare = () => noise.heldUp > 0 && normal() > 1.645;
  let [clock, load] = [0, 0];
  const worker = (slowed: number): Worker => {
    let bias = 0;
    return {
      open: () => Promise.reject(new Error('not used')),
      async prepare() {
        clock += 40;
        bias = noise.process * normal() + (rare() ? Math.log(1.5) : 0);
        const error = { cosine: 1, relativeL1: 0, relativeL2: 0, rmse: 0 };
        return { status: 'ok', variant: '', digest: '', ops: 1, bytesMoved: 1, launches: 4, error };
      },
      async sample({ workload }, ms) {
        clock += ms + 3;
        load = 0.98 * load + 0.2 * noise.load * normal();
        const time =
          Math.exp(bias + load + noise.sample * normal()) * (workload === 'w/0' ? slowed : 1);
        return { status: 'ok', samplesNs: [time], clock: 'wall' };
      },
      settle: async () => undefined,
      stop: async () => (clock += 100),
    };
  };
  const rows = Array.from({ length: 8 }, (_, i): WorkerPair['rows'][number] => {
    const item = { workload: `w/${i}`, params: {} };
    return {
      name: { ...item, name: item.workload, backend: 'b', threads: 1 },
      cases: [item, item],
    };
  });
  const pair: WorkerPair = {
    workers: [worker(1), { ...worker(factor), ...change }],
    deviceKinds: ['hardware', 'hardware'],
    rows,
  };
  const findings = await comparePaired([pair], {
    thresholdPercent: 5,
    budgetMs: 30_000,
    now: () => clock,
  });
  return { ...findings, outcome: outcomeOf(findings.rows), seconds: clock / 1000 };
}

async function runs(count: number, noise: Noise, factor: number) {
  const results = [];
  for (let seed = 0; seed < count; seed++) results.push(await simulate(seed, noise, factor));
  return results;
}

describe('on builds', () => {
  test('more launches fail before any timing', async () => {
    const error = { cosine: 1, relativeL1: 0, relativeL2: 0, rmse: 0 };
    const checked = { variant: '', digest: '', ops: 1, bytesMoved: 1, launches: 5, error };
    const { outcome, rows } = await simulate(0, quiet, 1, {
      prepare: async () => ({ status: 'ok', ...checked }),
    });
    expect(outcome).toBe('fail');
    expect(rows[0]).toMatchObject({ verdict: 'slower', reason: 'its launches grew from 4 to 5' });
  });

  test('under load, the two times of a row differ by the change that it was judged on', async () => {
    const { rows } = await simulate(0, noisy, 1.1);
    expect(rows[0].verdict).toBe('slower');
    for (const { baseNs = NaN, headNs = NaN, ratio = NaN } of rows)
      expect(headNs / baseNs).toBeCloseTo(ratio, 9);
  });

  test('a quiet build against itself passes, and early', async () => {
    const results = await runs(40, quiet, 1);
    expect(results.map(({ outcome }) => outcome)).toEqual(Array(40).fill('pass'));
    expect(results.filter(({ seconds }) => seconds < 12).length).toBeGreaterThan(30);
  });

  test('load from other tenants raises no alarm', async () => {
    expect((await runs(40, noisy, 1)).filter(({ outcome }) => outcome === 'fail')).toHaveLength(0);
  });

  test.each([
    ['quiet', quiet],
    ['noisy', noisy],
  ])('10%% is caught and named when %s', async (_, noise) => {
    const named = (await runs(40, noise, 1.1)).map(({ rows }) =>
      rows
        .filter(fails)
        .map(({ name }) => name)
        .join(),
    );
    expect(named.filter((names) => names === 'w/0').length).toBeGreaterThanOrEqual(38);
  });

  test('on a machine too noisy to tell, looking again and again brings no false verdict', async () => {
    const wild = { ...quiet, process: 0.15 };
    expect((await runs(20, wild, 1)).filter(({ outcome }) => outcome === 'fail')).toHaveLength(0);
    const slowed = await runs(20, wild, 1.1025);
    expect(slowed.filter(({ rows }) => rows[0].verdict === 'same').length).toBeLessThanOrEqual(1);
    expect(slowed.filter(({ outcome }) => outcome === 'inconclusive').length).toBeGreaterThan(10);
  });

  test('a speed-up is called faster, and passes', async () => {
    const { rows, outcome } = await simulate(1, quiet, 0.8);
    expect([outcome, rows[0]]).toMatchObject([
      'pass',
      { verdict: 'faster', ratio: expect.closeTo(0.8, 1) },
    ]);
  });

  test('a head that crashes while it is timed is wrong, not fast', async () => {
    const { rows } = await simulate(1, quiet, 1, {
      sample: async () => ({ status: 'error', reason: 'crashed' }),
    });
    expect(rows[0]).toMatchObject({ verdict: 'wrong', reason: 'head: crashed' });
  });
});

describe('on files of 60 rows in 5 processes', () => {
  function benchFile(seed: number, factor: number) {
    const normal = normals(seed);
    const drift = 0.04 * normal();
    return source(
      'A',
      Array.from({ length: 60 }, (_, i) => {
        const center = Math.log(i === 0 ? factor : 1) + drift + 0.03 * normal();
        const times = Array.from(
          { length: 5 },
          () => 1000 * Math.exp(center + 0.05 * normal() + (normal() > 1.645 ? 0.6 : 0)),
        );
        return row(`w/${i}`, times.toSorted((a, b) => a - b)[2], {
          samplesNs: times.map((time) => [time]),
        });
      }),
    );
  }
  const failing = (factor: number) =>
    Array.from({ length: 40 }, (_, seed) => {
      const { rows } = gateFiles(benchFile(2 * seed, 1), benchFile(2 * seed + 1, factor), {
        thresholdPercent: 5,
        keep: () => true,
      });
      return rows
        .filter(fails)
        .map(({ workload }) => workload)
        .join();
    });

  test('drift raises no alarm', () => {
    expect(failing(1).filter(Boolean).length).toBeLessThanOrEqual(1);
  });

  test('a row that takes twice as long is convicted', () => {
    expect(failing(2).filter((names) => names === 'w/0').length).toBeGreaterThanOrEqual(38);
  });
});
