import { badInput } from '@lowbit/core';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { damagedJson, damagedText, fuzz } from '../../io/test/fuzz.ts';
import { explain, rank } from '../src/ranking.ts';
import { currentRecord, type SelectionRecord, type Verdict } from '../src/record.ts';

const timed = (backend: string, ns: number): Verdict => ({
  backend,
  status: 'ok',
  device: { name: 'Test CPU', variant: 'plain', threads: 2 },
  timesNs: { gemm: ns, fqt: ns, optimizer: ns, attention: ns },
});

const sample: SelectionRecord = {
  schema: 1,
  key: { cpu: 'Test CPU' },
  probedAt: '2026-01-02T03:04:05Z',
  verdicts: [
    timed('wasm', 200),
    { ...timed('native', 100), singleTimesNs: timed('native', 900).timesNs },
    { backend: 'cuda', status: 'unavailable', reason: 'no driver' },
  ],
};
const backends = sample.verdicts.map(({ backend }) => backend);

test('a selection record is ignored, or names a backend and explains it', async () => {
  function read(text: string): SelectionRecord {
    const record = currentRecord(text, sample.key, backends);
    if (!record) throw badInput('ignored');
    return record;
  }
  const texts = fc.oneof(damagedJson(sample), damagedText(JSON.stringify(sample)));
  await fuzz(texts, 400, read, ({ verdicts }, text) => {
    expect(backends).toContain(rank(verdicts)[0].backend);
    const words = explain(verdicts).join(' ');
    if (!text.includes('NaN'))
      expect(words).not.toMatch(/NaN|Infinity|undefined|\[object|function/);
  });
});
