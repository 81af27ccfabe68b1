import { gateFiles } from '@lowbit/benchmarks/gate/from-files';
import { parseResults } from '@lowbit/reports/parse';
import { expect, test } from 'vitest';
import { damagedJson, fuzz } from '../../packages/io/test/fuzz.ts';
import { row, source } from '../../reports/test/fixtures.ts';

const measured = { error: { cosine: 0.9999, relativeL1: 0.01 }, stateBytes: 64, bytesMoved: 64 };
const whole = source('A', [row('gemm/int8', 100, measured), row('gemm/f32', 300)]);
const options = { thresholdPercent: 5, keep: () => true };

test('the gate judges any file that loads, as base or as head, with no NaN', async () => {
  await fuzz(
    damagedJson(whole.results),
    150,
    (text) => ({ name: 'a.json', results: parseResults(text, 'a.json') }),
    (damaged) => {
      const findings = [gateFiles(whole, damaged, options), gateFiles(damaged, whole, options)];
      const text = JSON.stringify(findings, (_, value: unknown) =>
        typeof value === 'number' ? String(value) : value,
      );
      expect(text).not.toMatch(/NaN|Infinity|undefined/);
    },
  );
});
