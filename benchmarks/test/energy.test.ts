import { describe, expect, it } from 'vitest';
import { measureGroup } from '../src/measure/schedule.ts';
import type { Target } from '../src/target.ts';
import type { Worker } from '../src/workers/client.ts';
import type { Outcome } from '../src/workers/protocol.ts';
import { builtinWorkloads } from '../src/workloads/index.ts';

/** One row of a device whose calls take 1 ms and 5 mJ each. */
async function rowOn(kind: 'hardware' | 'emulated', repeated: Outcome = { status: 'ok' }) {
  let spentJoules = 0;
  const checked = { variant: 'plain', ops: 1, bytesMoved: 1, digest: '' };
  const worker = {
    prepare: async () => ({ status: 'ok', ...checked }),
    sample: async () => ({ status: 'ok', samplesNs: [1e6], clock: 'wall' }),
    repeat: async (_: unknown, count: number) => ((spentJoules += count * 0.005), repeated),
    settle: async () => undefined,
    stop: async () => undefined,
  } as unknown as Worker;
  const meter = { joulesPerCall: async (work: () => unknown) => (await work(), spentJoules) };
  const target: Target = { worker, device: { backend: 'cuda', kind, threads: 1 } };
  const options = { workloads: builtinWorkloads, processes: 2, meter };
  const [row] = await measureGroup([{ workload: 'gemm/int8', params: {} }], [target], options);
  return row;
}

describe('energy in rows', () => {
  it('is that of one call', async () => {
    expect((await rowOn('hardware')).joules).toBeCloseTo(0.005, 9);
  });

  it('is not measured on an emulated device', async () => {
    expect(await rowOn('emulated')).not.toHaveProperty('joules');
  });

  it('is withheld, with the timing, if the work fails', async () => {
    const row = await rowOn('hardware', { status: 'error', reason: 'lost' });
    expect(row).toMatchObject({ status: 'error', reason: 'lost' });
    expect(row).not.toHaveProperty('joules');
  });
});
