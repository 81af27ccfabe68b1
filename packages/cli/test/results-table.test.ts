import { builtinCatalog } from '@lowbit/benchmarks/config';
import type { Results, Row } from '@lowbit/reports';
import { expect, it } from 'vitest';
import { answerLines } from '../src/answer-lines.ts';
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

it('marks the rows past the error budget, and ends with an answer for work that has a rival', () => {
  const erring = (workload: string, medianNs: number, relativeL1: number): Row => ({
    ...timed('native', medianNs),
    ...{ workload, error: { relativeL1 } },
  });
  const rows = [
    erring('gemm/f32', 90, 1e-7),
    erring('gemm/int8', 30, 0.011),
    erring('gemm/int4', 20, 0.2),
  ];
  const results: Results = { schema: 1, machine: {}, results: rows };
  expect(resultsTable(results, builtinCatalog.workloads)).toMatch(/int4 .* 20%, past budget/);
  rows.push(erring('quantize/symmetric-row', 5, 0.01));
  expect(answerLines(results)).toMatch(/\n +gemm +native +30 ns +3\.00× +1\.1% +2% +int8$/);
  expect(answerLines(results, 0.25)).toMatch(/ 20% +25% +int4$/);
});
