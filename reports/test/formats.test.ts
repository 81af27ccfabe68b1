import { compare, formatCommand, renderHtml } from '@lowbit/reports';
import { renderCsv } from '@lowbit/reports/formats/csv';
import { renderMarkdown } from '@lowbit/reports/formats/markdown';
import { escapeMarkdown } from '@lowbit/reports/formats/markdown-text';
import {
  renderBencher,
  renderGithubActionBenchmark,
  renderGoogleBenchmark,
} from '@lowbit/reports/formats/trackers';
import { xmlText } from '@lowbit/reports/formats/xml-text';
import { parse } from 'csv-parse/sync';
import fc from 'fast-check';
import { execFileSync } from 'node:child_process';
import { expect, test } from 'vitest';
import { create } from 'xmlbuilder2';
import { fleet, hostileText, manyRows, row, source } from './fixtures.ts';

const small = compare([
  source('A', [
    row('gemm/f32', 200, { stateBytes: 8, error: { cosine: -0.5, relativeL1: 0.25 } }),
    row('gemm/int8', 1, { status: 'wrong', reason: 'c is off' }),
    row('gemm/int4', 1, { status: 'unsupported' }),
  ]),
]);
const name = 'gemm/f32/n=64/wasm/threads:1';

test('Google Benchmark has a repetition for each process, and marks a wrong row as an error', () => {
  const repetition = (real_time: number, repetition_index: number) => ({
    name,
    run_name: name,
    run_type: 'iteration',
    repetitions: 3,
    repetition_index,
    real_time,
    time_unit: 'ns',
  });
  expect(JSON.parse(renderGoogleBenchmark(small))).toMatchObject({
    context: { json_schema_version: 1 },
    benchmarks: [
      ...[196, 200, 204].map(repetition),
      { error_occurred: true, error_message: 'c is off' },
    ],
  });
});

test('github-action-benchmark and Bencher get only rows that have a time', () => {
  expect(JSON.parse(renderGithubActionBenchmark(small))).toEqual([
    { name, unit: 'ns', value: 200, range: '± 10', extra: 'A, simd128' },
  ]);
  expect(JSON.parse(renderBencher(small))).toEqual({
    [name]: {
      latency: {
        value: 200,
        lower_value: expect.closeTo(190, 0),
        upper_value: expect.closeTo(210, 0),
      },
      'state-bytes': { value: 8 },
      'relative-l1-error': { value: 0.25 },
    },
  });
});

test('rows that differ only in variant or seed keep names of their own', () => {
  const rows = [{}, { variant: 'relaxed' }, { seed: 1 }].map((change) =>
    row('gemm/f32', 1, change),
  );
  expect(Object.keys(JSON.parse(renderBencher(compare([source('A', rows)]))))).toHaveLength(3);
});

test('CSV defuses formulas and leaves negative numbers alone', () => {
  for (const label of ['=1+1', '+1', '-1', '@SUM(1)', '\t=1']) {
    expect(renderCsv(compare([source(label, [row('a/b', 1)])])).split('\n')[1]).toMatch(
      /^'[=+\-@]/,
    );
  }
  expect(renderCsv(small)).toContain(',-0.5,0.25,');
});

test('markup in any field stays text in HTML and Markdown', () => {
  const text = hostileText;
  const rows = [
    row(`${text}/${text}`, 1, { backend: text, variant: text, params: { [text]: text } }),
    row('a/b', 1, { status: 'error', reason: text }),
  ];
  const sources = [
    source(text, rows, { run: { command: [text], date: text, interrupted: true } }),
    ...fleet(),
  ];
  const html = renderHtml(sources, '');
  expect(html).not.toContain('<img');
  expect(html.match(/<\/script>/g)).toHaveLength(2);
  expect(renderMarkdown(compare(sources))).not.toMatch(/<img|<\/script|\[l\]|\*b\*|@you| \| \\\*b/);
});

test('escaped Markdown reads back as the same text, with no bare syntax', () => {
  fc.assert(
    fc.property(fc.string(), (text) => {
      const escaped = escapeMarkdown(text);
      expect(escaped.replace(/\\.|&#?\w+;/g, '')).not.toMatch(/[\\`*_[\]|<>&#]/);
      const entities: Record<string, string> = { amp: '&', lt: '<', gt: '>', '#8203': '' };
      expect(
        escaped.replace(/\\(.)|&(#?\w+);/g, (_, plain, entity) => plain ?? entities[entity]),
      ).toBe(text);
    }),
    { seed: 1 },
  );
});

test('text that looks like entities reads back as it is from XML, HTML, Markdown and CSV', () => {
  const text = 'a&nbsp;b &amp; &#60; &#x3c; & ]]> <!-- :smile:';
  const amp = (entity: string) =>
    `a${entity}nbsp;b ${entity}amp; ${entity}#60; ${entity}#x3c; ${entity} ]]`;
  const xml = create()
    .ele('case', { name: xmlText(text) })
    .txt(xmlText(text))
    .end({ headless: true });
  const escaped = `${amp('&amp;')}&gt; &lt;!-- :smile:`;
  expect(xml).toBe(`<case name="${escaped}">${escaped}</case>`);

  const sources = [source('A', [row('a/b', 1, { status: 'error', reason: text })])];
  expect(renderHtml(sources, '')).toContain(`<small>${amp('&#38;')}&#62; &#60;!-- :smile:</small>`);
  expect(renderMarkdown(compare(sources))).toMatch(/a&amp;nbsp;b &amp;amp; .* :&#8203;smile:/);
  expect(parse(renderCsv(compare(sources)), { columns: true })).toMatchObject([{ reason: text }]);
});

test.skipIf(process.platform === 'win32')('a shell reads a command back word for word', () => {
  const words = ['gemm/*', "it's", '$HOME; `id`', '', 'a b'];
  const output = execFileSync('sh', ['-c', formatCommand(['printf', '%s\\n', ...words])], {
    encoding: 'utf8',
  });
  expect(output).toBe(`${words.join('\n')}\n`);
});

test('Markdown fits in a pull request comment, and says what it left out', () => {
  const text = renderMarkdown(compare(manyRows(2000)));
  expect(text.length).toBeLessThan(65_536);
  expect(text).toMatch(/more rows did not fit/);
});

test('Markdown shows bytes, variance and time together, and keeps convolutions apart', () => {
  const [linear, images] = [{ params: { m: 8, n: 64 } }, { params: { batch: 2, n: 64 } }];
  const measured = { stateBytes: 2048, gradientVariance: 0.25 };
  const rows = [
    row('fqt/f32', 200, linear),
    row('fqt/psq', 100, { ...linear, ...measured, baseline: 'fqt/f32' }),
    row('fqt/conv-f32', 900, images),
    row('fqt/conv-psq', 300, { ...images, ...measured, baseline: 'fqt/conv-f32' }),
  ];
  const text = renderMarkdown(compare([source('A', rows)]));
  expect(text).toContain('| Time | Over f32 | State | Gradient variance |');
  expect(text).toMatch(/fqt\/psq \| m=8 n=64 .* 100 ns \| 2\.00×.* \| 2 KiB \| 25% /);
  expect(text).toMatch(/fqt\/conv-psq \| batch=2 n=64 .* 300 ns \| 3\.00×/);
  expect(text).toMatch(/fqt\/conv-f32 .* 900 ns \| +\|/);
});

test('a whole model has tokens/s and peak memory, and is held against its own f32 row', () => {
  const step = (method: string, medianNs: number, more = {}) =>
    row('model/train-step', medianNs, {
      params: { batch: 4, method },
      baselineParams: { method: 'f32' },
      tokens: 1024,
      peakBytes: 2 ** 30,
      ...more,
    });
  const rows = [step('f32', 3e9), step('int8', 1e9), step('int8', 4e9, { backend: 'peer:torch' })];
  const report = compare([source('A', rows)]);
  expect(report.rows.map(({ overF32 }) => overF32?.ratio).filter(Boolean)).toEqual([3]);
  expect(renderMarkdown(report)).toMatch(/1 s \| 1,020 \| 3\.00×.* \| 4\.00×.* \| 1 GiB /);
});
