import { expect, it } from 'vitest';
import type { Contestant } from '../src/contestant.ts';
import { planCases } from '../src/plan.ts';
import { type Entrant, measureGroup } from '../src/schedule.ts';
import { builtinWorkloads as workloads } from '../src/workloads/index.ts';

function entrant(backend: string, log: string[]): Entrant {
  const error = { cosine: 1, relativeL1: 0, relativeL2: 0, rmse: 0 };
  const contestant: Contestant = {
    open: () => Promise.reject(new Error('not needed')),
    prepare: async () => ({ status: 'ok', variant: '', ops: 1, bytesMoved: 1, error, digest: '' }),
    sample: async () => (log.push(backend), { status: 'ok', samplesNs: [5], clock: 'wall' }),
    settle: async () => log.push('.'),
    stop: async () => log.push('|'),
  };
  return { contestant, device: { backend, variant: '', threads: 1, kind: 'hardware', name: '' } };
}

it('takes turns back and forth, lets each side settle, and starts afresh for each round', async () => {
  const log: string[] = [];
  const cases = planCases(workloads, { patterns: ['gemm/f32', 'gemm/int8'] });
  const rows = await measureGroup(cases, [entrant('a', log), entrant('b', log)], {
    workloads,
    processes: 2,
  });
  expect(log.join('')).toBe('..aa.bb.bb.aa.aa.bb.||..bb.aa.aa.bb.bb.aa.||');
  expect(rows.map(({ samplesNs }) => samplesNs?.map(({ length }) => length))).toEqual(
    Array(4).fill([3, 3]),
  );
});
