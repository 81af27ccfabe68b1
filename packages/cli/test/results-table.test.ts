import { builtinCatalog } from '@lowbit/benchmarks/config';
import type { Results, Row } from '@lowbit/reports';
import { expect, it } from 'vitest';
import { resultsTable } from '../src/results-table.ts';

const params = { m: 8, n: 8, k: 8 };
const timed = (backend: string, medianNs: number, variant = ''): Row => ({
  ...{ workload: 'gemm/f32', params, backend, variant, medianNs },
  ...{ threads: 1, deviceKind: 'hardware', status: 'ok' },
});

it('names the peer of each device, an unfused one, and the rows that were not run', () => {
  const results: Results = {
    schema: 1,
    machine: {},
    run: { budgetSeconds: 5, planned: [{ workload: 'gemm/int4', params, backend: 'cuda' }] },
    results: [timed('native', 100), timed('cuda', 10), timed('peer:slow', 300, 'loop, unfused')],
  };
  const table = resultsTable(results, builtinCatalog.workloads);
  expect(table).toMatch(/native .* 3\.00× +slow \(unfused\)\n/);
  expect(table).toMatch(/cuda [^×\n]*\n/);
  expect(table).toMatch(/\n1 row not run within the time budget, of gemm\/int4\.$/);
});
