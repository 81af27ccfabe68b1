import { compare, renderHtml, type Row } from '@lowbit/reports';
import { answersOf, describeLead } from '@lowbit/reports/answer';
import { roundLogRatio, trimmedMean, trimmedSpread } from '@lowbit/reports/pairing';
import { parseResults } from '@lowbit/reports/parse';
import { expect, test } from 'vitest';
import { row, source } from './fixtures.ts';

/** A row with one turn in each round, whose IDs start with `run`. */
function timed(workload: string, run: string, times: number[], more: Partial<Row> = {}): Row {
  return row(workload, 0, {
    samplesNs: times.map((time) => [time]),
    turnsNs: Object.fromEntries(times.map((time, round) => [`${run}${round}`, [time]])),
    ...more,
  });
}

const loads = [100, 300, 150];
const ratios = [-0.01, 0, 0.01].map((log) => 2 * Math.exp(log));
const slow = loads.map((time, round) => time * ratios[round]);
const pairOf = (run: string, scale = 1) =>
  [slow, loads].map((times, index) =>
    timed(
      ['gemm/f32', 'gemm/int8'][index],
      run,
      times.map((time) => time * scale),
    ),
  );
const unpaired = (rows: Row[]) => rows.map((one) => ({ ...one, turnsNs: undefined }));
const overF32 = (...files: Row[][]) =>
  compare(files.map((rows) => source('A', rows))).rows.find((one) => one.overF32)?.overF32;

test('a load that two rows share leaves their ratio and its interval alone', () => {
  // scipy.stats.t.ppf(0.99, 2)
  const factor = Math.exp((6.96456 * 0.01) / Math.sqrt(3));
  expect(overF32(pairOf('a'))).toMatchObject({
    ratio: expect.closeTo(2, 9),
    low: expect.closeTo(2 / factor, 4),
    high: expect.closeTo(2 * factor, 4),
  });
  expect(overF32(unpaired(pairOf('a')))?.high).toBeGreaterThan(6);
});

test('the trimmed mean and its error are those of Tukey and McLaughlin', () => {
  const values = [9, 1, 2, 3, 4, 5, -20];
  // Winsorized, they are 1 1 2 3 4 5 5, whose squares about their mean sum to 18.
  expect(trimmedMean(values)).toBe(3);
  expect(trimmedSpread(values)).toEqual({ variance: 18 / 20, degreesOfFreedom: 4 });
});

test('a turn that one row sat out is merged with the next', () => {
  expect(roundLogRatio([8, null, 8, null], [4, 2, 3, 1])).toBeCloseTo(Math.log(8) / 2, 12);
  expect(roundLogRatio([null, 6], [3])).toBe(Math.log(2));
  expect(roundLogRatio([null], [3])).toBeUndefined();
});

test('rows of different runs are not paired', () => {
  const apart = [[pairOf('a')[0]], [pairOf('b')[1]]];
  expect(overF32(...apart)).toEqual(overF32(...apart.map(unpaired)));
});

test('joined runs are each paired within themselves, and a copy counts once', () => {
  const [once, both] = [overF32(pairOf('a')), overF32(pairOf('a'), pairOf('b', 7))];
  expect(both?.ratio).toBeCloseTo(2, 9);
  expect(both?.high).toBeLessThan(once?.high ?? 0);
  expect(overF32(pairOf('a'), pairOf('a'))).toEqual(once);
});

test('rows with no turns for half their rounds are not paired', () => {
  const old = unpaired(pairOf('b', 7));
  expect(overF32(pairOf('a'), old)).toEqual(overF32(unpaired(pairOf('a')), old));
});

test('one round gives a ratio and no interval', () => {
  const rows = [timed('gemm/f32', 'a', [4]), timed('gemm/int8', 'a', [2])];
  expect(overF32(rows)).toEqual({ ratio: 2, backend: 'wasm', workload: 'gemm/f32' });
});

test("an answer's lead is paired, also in the page's script, but never across machines", () => {
  const wasm = timed('gemm/f32', 'a', [200, 900, 600]);
  const native = timed('gemm/f32', 'a', [100, 300, 400], { backend: 'native' });
  const leadOf = (report) => describeLead(answersOf(report)[0], report);
  const together = [source('A', [wasm, native])];
  const [, data] = /id="report-data"[^>]*>(.*?)<\/script>/s.exec(renderHtml(together, '')) ?? [];
  // The geometric mean of 2, 3 and 1.5.
  expect(leadOf(compare(together))).toBe('2.08× as fast as wasm');
  expect(leadOf(JSON.parse(data))).toBe('2.08× as fast as wasm');
  expect(leadOf(compare([source('A', [wasm]), source('B', [native])]))).toMatch(/^2.00×/);
});

test.each([0, -1, '5'])('a turn of %j is refused', (time) => {
  const { results } = source('A', [row('gemm/f32', 1, { turnsNs: { a: [time] } })]);
  expect(() => parseResults(JSON.stringify(results), 'file')).toThrow('turnsNs.a[0]');
});
