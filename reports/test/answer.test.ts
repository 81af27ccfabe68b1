import { compare, renderHtml, type Row, type Source } from '@lowbit/reports';
import { answersOf, comparisonNotices, headline, modelStandings } from '@lowbit/reports/answer';
import { renderCsv } from '@lowbit/reports/formats/csv';
import { renderMarkdown } from '@lowbit/reports/formats/markdown';
import { describe, expect, test } from 'vitest';
import { folderWith, lowbit } from './command.ts';
import { erring, modelRows, optimizerRows, recipeRows, row, source } from './fixtures.ts';

const answersIn = (rows: Row[], maxError?: number) =>
  answersOf(compare([source('A', rows)], maxError));

describe('the error budget', () => {
  test.each([
    [undefined, 'fqt/int8'],
    [0, 'fqt/f32'],
    [0.046, 'fqt/psq'],
    [2, 'fqt/one-bit'],
  ])('of %s gives %s', (maxError, workload) => {
    expect(answersIn(recipeRows(), maxError)[0].best.workload).toBe(workload);
  });

  test('is never met by an error that is not finite, and says when nothing meets it', () => {
    const rows = [erring('fqt/a', 1, null), erring('fqt/b', 2, 0.9), erring('fqt/c', 3, 0.5)];
    const report = compare([source('A', rows)]);
    const answers = answersOf(report);
    expect(answers[0].best).toMatchObject({ workload: 'fqt/c', pastBudget: true });
    expect(headline(answers, report)).toMatch(/^Nothing .* within the error budget/);
    expect(answersIn(rows, 1e4)[0].best.workload).toBe('fqt/b');
  });

  test('is not dodged by a backend whose only quick row is past it', () => {
    const [{ best, standings }] = answersIn([
      ...recipeRows(),
      erring('fqt/one-bit', 1, 1.6, { backend: 'native' }),
    ]);
    expect([best.backend, standings.length]).toEqual(['wasm', 1]);
  });

  test('holds the worse of two errors, and every format shows both', () => {
    const both = (workload: string, ns: number, gaussian: number, relativeL1: number | null) =>
      erring(workload, ns, gaussian, { realisticError: { relativeL1 } });
    const rows = [
      both('fqt/a', 1, 0.01, null),
      both('fqt/b', 2, 0.2, 0.01),
      both('fqt/qat', 3, 0.013, 0.5),
      both('fqt/int8', 4, 0.024, 0.06),
    ];
    const winnerAt = (maxError?: number) => answersIn(rows, maxError)[0].best.workload;
    expect([undefined, 0.2, 0.01].map(winnerAt)).toEqual(['fqt/int8', 'fqt/b', 'fqt/int8']);
    const sources = [source('A', rows)];
    const markdown = renderMarkdown(compare(sources));
    expect(markdown).toContain('| fqt: n=64 | int8 | 2.4% | 6% | 10% |');
    expect(markdown).toMatch(/fqt\/qat .* 1\.3% \| 50%, past budget \|/);
    expect(markdown).toMatch(/fqt\/b .* 20%, past budget \| 1% \|/);
    expect(renderHtml(sources, '')).toMatch(/<dt>realistic error<\/dt><dd class="">6%/);
    expect(renderCsv(compare(sources))).toMatch(/realisticRelativeL1\n[^]*fqt\/qat.*,true,,0\.5\n/);
    expect(renderMarkdown(compare([source('A', recipeRows())]))).not.toContain('Realistic');
  });

  test('follows --max-error, which refuses what is no percentage', () => {
    const folder = folderWith({ 'results.json': source('A', recipeRows()).results });
    const report = (percent: string) =>
      lowbit(folder, ['report', '.', '--format', 'md', `--max-error=${percent}`]);
    const { stdout } = report('5%');
    expect(stdout).toContain('| fqt: n=64 | psq | 4.6% | 5% |');
    expect(stdout).toMatch(/fqt\/one-bit .* 160%, past budget/);
    expect(report('-1')).toMatchObject({ status: 2, stderr: expect.stringContaining('from 0') });
  });
});

test('optimizers are ranked by weights and state together, whatever their rates', () => {
  const [{ methods }, ...others] = answersIn(optimizerRows());
  expect(others).toEqual([]);
  expect(methods.at(-1)?.f32HeldBytes).toBe(12 * 4096);
  expect(methods.map(({ workload, heldBytes = 0 }) => [workload, heldBytes / 4096])).toEqual([
    ['optimizer/lpmm-adamw', 4.5],
    ['optimizer/flash-adamw', 5.125],
    ['optimizer/adamw-8bit', 6],
    ['optimizer/adamw-f32', 12],
    ['optimizer/smmf', 4.125],
    ['optimizer/ternary', 0.5],
  ]);
});

test('each kind of work in a family has its own answer', () => {
  const answers = answersIn([
    row('graph/train-f32', 900),
    row('graph/tango', 600, { baseline: 'graph/train-f32' }),
    row('graph/infer-f32', 300),
    row('graph/topgq', 100, { baseline: 'graph/infer-f32' }),
    row('graph/spmm', 10),
  ]);
  expect(answers.map(({ kind, best }) => [kind, best.workload])).toEqual([
    ['graph infer', 'graph/topgq'],
    ['graph train', 'graph/tango'],
    ['graph spmm', 'graph/spmm'],
  ]);
});

test('a machine that lacks the shape of a ranking is named, in any order of the files', () => {
  const on = (label: string, n: number, ns: number) =>
    source(label, [row('gemm/f32', ns, { params: { n } }), row('fqt/f32', ns)]);
  const said = (sources: Source[]) => {
    const report = compare(sources);
    return [headline(answersOf(report), report), ...comparisonNotices(answersOf(report))];
  };
  const sources = [on('A', 1, 30), on('B', 1, 20), on('C', 2, 40)];
  expect(said(sources)).toEqual([
    'B, with wasm, is fastest in all 2 families',
    'These did not run gemm at n=1, and were not compared there: C',
  ]);
  expect(said(sources.toReversed())).toEqual(said(sources));
});

test('a backend that lacks the widest shape is still held against all that ran its own', () => {
  const gemm = (backend: string, n: number, ns: number) =>
    row('gemm/f32', ns, { backend, params: { n } });
  const rows = [
    gemm('cuda', 9, 1),
    gemm('native', 9, 50),
    gemm('native', 1, 5),
    gemm('wasm', 1, 30),
  ];
  expect(answersIn(rows).map(({ best }) => best.backend)).toEqual(['cuda', 'native']);
});

test('a report opens with whole models: each backend’s best choice, and its peers', () => {
  const sources = [
    source('Laptop', [...recipeRows(), ...modelRows('native', 1)]),
    source('Server', [...modelRows('cuda', 10), ...modelRows('peer:torch-cuda-bf16', 5)]),
  ];
  const report = compare(sources);
  expect(modelStandings(report).map(({ backend, params }) => [backend, params.method])).toEqual([
    ['cuda', 'int8'],
    ['peer:torch-cuda-bf16', 'int8'],
    ['native', 'int8'],
  ]);
  const markdown = renderMarkdown(report);
  expect(markdown).toMatch(
    /^## model train-step runs at 10,000 tokens\/s using cuda on Server, with error 4%/,
  );
  expect(markdown).toMatch(
    /cuda on Server .* 10,000 \| 1 GiB \| 20 mJ \| 4% \| 3\.00× [^]*\| fqt: n=64 /,
  );
  expect(renderHtml(sources, '')).toMatch(/Energy per token[^]*20 mJ[^]*class="card answer"/);
});
